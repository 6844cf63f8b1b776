"""The early-exercise premium of quotes, and how it moves with the market."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np

from rbfem.calibration.chain import Quotes
from rbfem.calibration.market import COORDINATES, PARAMETERS, RHO, Market
from rbfem.pricing.batch import Batch
from rbfem.pricing.closed_form import european
from rbfem.pricing.coverage import model_limits
from rbfem.pricing.pricer import Request, price_rows
from rbfem.pricing.routing import EngineName
from rbfem.pricing.shipped import shipped_model
from rbfem.problem.arrays import Bools, Floats
from rbfem.problem.contracts import HESTON_COLUMNS
from rbfem.problem.progress import Progress, silent
from rbfem.tables import OptionRows

# Dividing all but ρ by one factor, and multiplying the maturity by it, changes no price.
_TIME_SCALES = np.array([1.0, *(1.15**k for size in range(1, 16) for k in (size, -size))])
_SCALED = np.array([name != "rho" for name in HESTON_COLUMNS])
# Lets a distance from the box be relative for positive parameters, and absolute for ρ, r and q.
_UNITS = np.array([0, 0, 0, 0, 1, 0.01, 0.01])
# A premium moves by about its own size over a distance of one, so this near is as good as inside.
_NEAR = 0.02
SLOPE_STEPS = np.array([0.05, 0.05, 0.05, 0.05, 0.03, 0.002, 0.002])


@dataclass(frozen=True)
class Premium:
    values: Floats
    errors: Floats
    outside: Bools
    """The quotes whose premium is that of the nearest market that the shipped models cover."""


def has_truth_solver() -> bool:
    return all(map(find_spec, ("dolfinx", "petsc4py", "slepc4py")))


def _laws(market: Market) -> Floats:
    """A row of `HESTON_COLUMNS` for each maturity."""
    return np.column_stack([np.tile(market.parameters, (len(market.r), 1)), market.r, market.q])


def _clipped(laws: Floats, maturities: Floats) -> tuple[Floats, Floats]:
    model = shipped_model("heston_put")
    low, high = np.transpose([model_limits(model, name) for name in HESTON_COLUMNS])
    laws, box = np.clip(laws, low, high), model.spec.region
    kappa, columns = laws[..., 1], [HESTON_COLUMNS.index(name) for name in box.names]
    for index, key in enumerate(box.keys[len(box.names) :], start=len(box.names)):
        # Each further limit is on κ times a power of ξ.
        product = box.quantities(laws[..., columns])[..., index]
        kappa *= np.clip(product, *box.ranges[key]) / product
    return laws, np.minimum(maturities, model.system.time.horizon)


def _nearest_covered(market: Market) -> tuple[Floats, Floats, Floats]:
    """For each maturity, a law and a maturity in the shipped box, and their distance from it."""
    scales = _TIME_SCALES[:, None]
    laws = _laws(market) / np.where(_SCALED, scales[:, :, None], 1)
    maturities = market.maturities * scales
    inside, horizons = _clipped(laws, maturities)
    distances = (np.abs(inside - laws) / np.where(_UNITS > 0, _UNITS, inside)).sum(axis=-1)
    distances += maturities / horizons - 1
    best = distances.round(9).argmin(axis=0), np.arange(len(market.r))
    return inside[best], horizons[best], distances[best]


def _premiums(
    quotes: Quotes,
    spot: float,
    columns: Mapping[str, Floats],
    engine: EngineName,
    progress: Progress = silent,
) -> tuple[Floats, Floats]:
    """Premiums and their errors, or NaN. `columns` has each quote's market and maturity."""
    values = {"spot": np.full(len(quotes), spot), "strike": quotes.strike, **columns}
    rows = OptionRows(len(quotes), quotes.is_call, quotes.is_american, values, {})
    results = price_rows(rows, Request(engine=engine), progress)
    market = [name for name in columns if name != "maturity"]
    (closed,), _ = european(Batch.of(values | {"call": quotes.is_call, "american": 0}, market))
    return results["price"] - closed, results["error_estimate"]


def _heston_columns(laws: Floats, maturities: Floats) -> dict[str, Floats]:
    return {**dict(zip(HESTON_COLUMNS, laws.T, strict=True)), "maturity": maturities}


def rough_premium(market: Market, quotes: Quotes) -> Floats:
    """Under Black-Scholes, at the mean of v0 and θ. It serves until there is a fit."""
    sigma = np.full(len(quotes), np.sqrt(market.parameters[[0, 2]].mean()))
    r, q = market.carry(quotes)
    columns = {"sigma": sigma, "r": r, "q": q, "maturity": quotes.maturity}
    model = shipped_model("bs_put")
    inside = {name: np.clip(each, *model_limits(model, name)) for name, each in columns.items()}
    return np.nan_to_num(_premiums(quotes, market.spot, inside, "reduced")[0])


def reduced_premium(market: Market, quotes: Quotes) -> Premium:
    (laws, maturities, distances), at = _nearest_covered(market), market.expiries(quotes)
    columns = _heston_columns(laws[at], maturities[at])
    values, errors = _premiums(quotes, market.spot, columns, "reduced")
    r, q = market.carry(quotes)
    earned, paid = np.where(quotes.is_call, q, r), np.where(quotes.is_call, r, q)
    matters = quotes.is_american & (earned > np.minimum(paid, 0))
    outside = matters & ((distances[at] > _NEAR) | np.isnan(values))
    errors += np.minimum(distances[at], 1) * np.abs(values)
    return Premium(np.nan_to_num(values) * matters, np.nan_to_num(errors) * matters, outside)


def solved_premium(
    market: Market, quotes: Quotes, engine: EngineName, progress: Progress
) -> tuple[Floats, Floats]:
    """Premiums in the market itself, and their errors. The truth engine needs FEniCSx."""
    laws = _laws(market)[market.expiries(quotes)]
    return _premiums(quotes, market.spot, _heston_columns(laws, quotes.maturity), engine, progress)


def premium_slopes(market: Market, quotes: Quotes, moving: Collection[int]) -> Floats:
    """The premiums' derivatives (quote, coordinate) along the `moving` coordinates.

    They only steer the optimiser, so one carry for all expiries will do, and saves most solves.
    """
    r, q = (np.full(len(market.r), np.median(each)) for each in market.carry(quotes))
    flat, slopes = replace(market, r=r, q=q), np.zeros((len(quotes), COORDINATES))
    base = reduced_premium(flat, quotes).values if len(moving) else 0.0
    for index in moving:
        step = np.zeros(COORDINATES)
        step[index] = SLOPE_STEPS[index] * (-1 if index == RHO and market.parameters[RHO] > 0 else 1)
        slopes[:, index] = (reduced_premium(flat.moved(step), quotes).values - base) / step[index]
    return slopes
