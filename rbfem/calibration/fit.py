"""Fits European prices plus a held premium, refreshes the premium, and repeats until it settles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rbfem.calibration.carry import Carry
from rbfem.calibration.chain import Chain, Quotes
from rbfem.calibration.market import COORDINATES, Market
from rbfem.calibration.misfit import rms
from rbfem.calibration.objective import Objective, Weighting, price_scales, volatilities
from rbfem.calibration.premium import (
    SLOPE_STEPS,
    Premium,
    has_truth_solver,
    premium_slopes,
    reduced_premium,
    rough_premium,
    solved_premium,
)
from rbfem.calibration.selection import Selection
from rbfem.problem.arrays import Floats
from rbfem.problem.errors import InputError
from rbfem.problem.progress import Progress

# (κ, ξ, ρ) of the starts: a textbook market, two like those of stocks, and one without a skew.
_STARTS = ((2.0, 0.6, -0.6), (6.0, 1.8, -0.7), (25.0, 5.0, -0.3), (1.0, 0.4, 0.0))
_QUOTES_FOR_STARTS = 160
_MOST_ROUNDS, _MOST_TRUTH_PASSES = 24, 3
_STEPS_BETWEEN_SLOPES = 5
# The premium has settled once it moves this little in the mean square, in units of the spot,
# or by this share of the misfit.
_SETTLED, _SETTLED_SHARE = 2e-6, 0.01


@dataclass(frozen=True)
class Fit:
    objective: Objective
    """Its market is the fitted one, and its quotes are those used."""
    premium: Premium
    carry: Carry
    weighting: Weighting
    level: float
    settled: bool


def _require_quotes(chain: Chain, fewest: int) -> None:
    if (kept := chain.kept.sum()) < fewest:
        counts = ", ".join(f"{count} {reason}" for reason, count in chain.dropped().items())
        first = min(chain.details, default=None)
        raise InputError(
            f"a fit needs {fewest} quotes or more, and {chain.source} leaves {kept}"
            + (f" (dropped: {counts})" if counts else "")
            + ("" if first is None else f"; {chain.places[first]}: {chain.details[first]}")
        )


def _variances(market: Market, quotes: Quotes) -> tuple[float, float]:
    """Implied variances near the money, for the shorter and the longer maturities."""
    sigma = volatilities(market, quotes, quotes.mid)
    distance = np.abs(np.log(quotes.strike / market.spot)) / np.sqrt(quotes.maturity)
    sound = np.flatnonzero(sigma > 0)
    if not len(sound):
        raise InputError(f"no quote has a time value at the spot {market.spot:g}")
    near = sound[distance[sound] <= np.quantile(distance[sound], 0.3)]
    short, long = np.quantile(quotes.maturity[near], [0.25, 0.75])
    chosen = (quotes.maturity[near] <= short, quotes.maturity[near] >= long)
    v0, theta = (float(np.median(sigma[near][each]) ** 2) for each in chosen)
    return v0, theta


def _starts(market: Market, quotes: Quotes, limits: tuple[Floats, Floats]) -> Floats:
    v0, theta = _variances(market, quotes)
    return np.clip([(v0, kappa, theta, xi, rho) for kappa, xi, rho in _STARTS], *limits)


def _best_start(objective: Objective, starts: Floats) -> Floats:
    few = objective.sample(_QUOTES_FOR_STARTS)
    steps = np.unique([few.towards(each) for each in starts], axis=0)
    outlier = min(map(few.outlier_scale, steps))
    return min((few.minimise(step, outlier, 1e-3) for step in steps), key=lambda end: end[1])[0]


class _Premiums:
    """Reduced premiums, plus what the truth solver last had to add outside the shipped box."""

    def __init__(self, quotes: Quotes, progress: Progress) -> None:
        self._quotes, self._progress = quotes, progress
        self._added, self._errors = np.zeros(len(quotes)), np.full(len(quotes), np.nan)
        self._passes = _MOST_TRUTH_PASSES * has_truth_solver()

    def at(self, market: Market) -> Premium:
        found = self._reduced = reduced_premium(market, self._quotes)
        solved = found.outside & np.isfinite(self._errors)
        errors = np.where(solved, self._errors, found.errors)
        return Premium(found.values + self._added * solved, errors, found.outside & ~solved)

    def consult_truth(self, market: Market, count: int) -> bool:
        """Solve for the expiries at which one of the first `count` quotes needs it, if any does.

        The market must be that of the last call of `at`.
        """
        found, maturity = self._reduced, self._quotes.maturity
        needed = np.isin(maturity, maturity[:count][found.outside[:count]])
        rows = np.flatnonzero(found.outside & needed)
        if not (self._passes and len(rows)):
            return False
        self._passes -= 1
        quotes = self._quotes.take(rows)
        values, self._errors[rows] = solved_premium(market, quotes, "auto", self._progress)
        self._added[rows] = np.nan_to_num(values - found.values[rows])
        return True


def fit(
    chain: Chain,
    selection: Selection,
    weighting: Weighting | None,
    limits: tuple[Floats, Floats],
    progress: Progress,
) -> Fit:
    """Marks the quotes that it leaves out in `chain`."""
    carry = Carry(chain)
    moving = np.array([*np.flatnonzero(limits[0] < limits[1]), *carry.fitted], dtype=int)
    _require_quotes(chain, max(len(moving), 1))
    market = carry.first_market(limits[0])
    guess = _starts(market, chain.quotes.take(chain.kept), limits)[0]
    market = carry.settle(replace(market, parameters=guess))
    selection.apply(chain, market.spot)
    _require_quotes(chain, max(len(moving), 1))

    quotes = chain.quotes.take(chain.kept)
    quotes = quotes.take(np.lexsort((quotes.strike, quotes.maturity)))
    if weighting == "spread" and not quotes.has_spreads:
        raise InputError(f"{chain.source} has no bids and asks to take weights from")
    weighting = weighting or ("spread" if quotes.has_spreads else "vega")
    level = float(np.sqrt(np.mean(_variances(market, quotes))))
    objective = Objective(
        market=market,
        quotes=quotes,
        premiums=rough_premium(market, quotes),
        slopes=premium_slopes(market, quotes, carry.fitted),
        scales=price_scales(weighting, market, quotes, level),
        limits=limits,
        moving=moving,
    )
    step = _best_start(objective, _starts(market, quotes, limits))
    objective = replace(objective, market=market.moved(objective.whole(step)))
    objective, premium, settled = _refine(objective, carry, progress)
    return Fit(objective, premium, carry, weighting, level, settled)


def _refine(
    objective: Objective, carry: Carry, progress: Progress
) -> tuple[Objective, Premium, bool]:
    """The objective at the last market, the premiums there, and whether they had settled."""
    market, quotes, moving = objective.market, objective.quotes, objective.moving
    premiums, count = _Premiums(quotes.joined(carry.pairs), progress), len(quotes)
    premium, rest = premiums.at(market), np.zeros(len(moving))
    consulted, travelled = None, np.full(COORDINATES, np.inf)
    for _ in range(_MOST_ROUNDS):
        before, market = market.european(quotes), carry.update(market, premium.values[count:])
        carry_change = rms(market.european(quotes) - before)
        objective = replace(objective, market=market, premiums=premium.values[:count])
        if np.abs(travelled / SLOPE_STEPS).max() > _STEPS_BETWEEN_SLOPES:
            objective = replace(objective, slopes=premium_slopes(market, quotes, moving))
            travelled = np.zeros(COORDINATES)
        step = objective.minimise(rest, objective.outlier_scale(rest), 1e-5)[0]
        expected, market = objective.prices(step), market.moved(objective.whole(step))
        travelled += objective.whole(step)
        premium = premiums.at(market)

        surprise = rms(market.european(quotes) + premium.values[:count] - expected)
        enough = max(_SETTLED * market.spot, _SETTLED_SHARE * rms(expected - quotes.mid))
        if not (settled := max(surprise, carry_change) < enough):
            continue
        # The truth's correction is itself small, so it holds until the premium has moved far.
        if consulted is not None and rms(premium.values - consulted) < 20 * enough:
            break
        if not premiums.consult_truth(market, count):
            break
        premium = premiums.at(market)
        consulted = premium.values
    used = Premium(premium.values[:count], premium.errors[:count], premium.outside[:count])
    return replace(objective, market=market, premiums=used.values), used, settled
