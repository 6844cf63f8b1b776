"""The market defaults: a graded mesh and graded time steps, fitted to one group of options."""

from __future__ import annotations

import math

import numpy as np

from rbfem.pricing.batch import Batch
from rbfem.problem.grid import Axis, MeshDescription
from rbfem.problem.spec import Problem, Spec
from rbfem.problem.time_grid import TimeGrid

# Cell size in the sinh-mapped coordinates, and steps a block, before any refinement.
_X_SPACING, _V_SPACING, _STEPS = 0.24, 0.55, 4
_SMALLEST_WIDTH = 1e-4


def _graded(low: float, high: float, width: float, spacing: float) -> Axis:
    span = math.asinh(high / width) - math.asinh(low / width)
    return Axis((low, high), max(5, math.ceil(span / spacing) + 1), 0.0, width)


def market_problem(group: Batch, refinement: int) -> tuple[Spec, MeshDescription]:
    """The problem whose solution holds all of `group`, whose rows share their parameters."""
    names = [name for name in group.names[3:-2] if name != "v0"]
    value = {name: float(group[name][0]) for name in names}
    call, american = bool(group.is_call[0]), bool(group.is_american[0])
    longest = float(group["maturity"].max())
    shortest = max(float(group["maturity"].min()), 1e-4 * longest)
    x = np.log(group["spot"] / group["strike"]) * (-1 if call else 1)

    if group.is_heston:
        variance_axis, lowest, highest = _variance_axis(group, value, call, shortest, longest)
        axes = [variance_axis]
    else:
        axes, lowest, highest = [], value["sigma"] ** 2, value["sigma"] ** 2
    total_variance = highest * longest
    margin = 7 * math.sqrt(total_variance) + total_variance / 2
    margin = min(margin + abs(value["r"] - value["q"]) * longest, 30) + 0.01
    width = min(max(0.7 * math.sqrt(lowest * shortest), _SMALLEST_WIDTH), 0.2)
    axes.append(_graded(min(x.min(), 0) - margin, max(x.max(), 0) + margin, width, _X_SPACING))

    blocks = 3 + math.ceil(math.log2(longest / shortest))
    problem = Problem(
        model="heston" if group.is_heston else "black_scholes",
        type="call" if call else "put",
        style="american" if american else "european",
        mesh="of the market defaults",
    )
    spec = Spec(
        problem,
        TimeGrid(longest, _STEPS * refinement, blocks, "bdf2"),
        {name: (number, number) for name, number in value.items()},
    )
    mesh = MeshDescription(
        "quadrilateral" if group.is_heston else "interval", tuple(axes), refinement, degree=2
    )
    return spec, mesh


def _variance_axis(
    group: Batch, value: dict[str, float], call: bool, shortest: float, longest: float
) -> tuple[Axis, float, float]:
    """The axis, and a low and a high variance that the options will see."""
    reversion = value["kappa"] - (value["rho"] * value["xi"] if call else 0)
    inflow = value["kappa"] * value["theta"]

    def memory(time: float) -> float:
        exponent = max(reversion * time, -5.0)
        return time * (-math.expm1(-exponent) / exponent if exponent else 1.0)

    def mean(start: float, time: float) -> float:
        return start + (inflow - reversion * start) * memory(time)

    v0 = group["v0"]
    level = max(v0.max(), mean(v0.max(), longest), 1e-8)
    # The variance has an exponential tail of this scale.
    tail = value["xi"] ** 2 * memory(longest) / 2
    top = 1.5 * level + 7 * math.sqrt(level * tail) + 10 * tail
    lowest = min(mean(v0.min(), shortest / 2), mean(v0.min(), longest))
    width = max(0.25 * lowest, 1e-5 * top)
    return _graded(0.0, top, width, _V_SPACING), lowest, level + tail / 2
