"""Prices for any spot and strike: past the mesh, the premium follows its asymptotes."""

from __future__ import annotations

import numpy as np

from rbfem.pricing.batch import Batch, Evaluation
from rbfem.pricing.ceiling import apply_ceiling
from rbfem.pricing.closed_form import certain_premium, european
from rbfem.problem.grid import Grid

# The boundary conditions disturb this much of the mesh, in log-moneyness.
_MARGIN = 1.0


def pulled_in(grid: Grid, batch: Batch) -> Batch:
    """The batch with its far rows moved to the edge of the trusted part of the mesh."""
    low, high = (ends[-1] for ends in grid.extent)
    low, high = np.exp(min(low + _MARGIN, low / 2)), np.exp(max(high - _MARGIN, high / 2))
    # A call is a put with spot and strike swapped.
    moved, unit = ("strike", "spot") if batch.data[-2, 0] else ("spot", "strike")
    ratio = batch[moved] / batch[unit]
    if ratio.min() >= low and ratio.max() <= high:
        return batch
    inside = (ratio >= low) & (ratio <= high)
    return batch.replaced(
        **{moved: np.where(inside, batch[moved], np.clip(ratio, low, high) * batch[unit])}
    )


def pushed_out(batch: Batch, edge: Batch, at_edge: Evaluation) -> Evaluation:
    """The prices of `batch`, from those of its rows at the edge.

    Far out of the money, the premium keeps its ratio to the European price. Deep in the money, it
    tends to the premium without volatility, and the difference falls with the moneyness.
    """
    assert at_edge.european is not None
    closed = european(batch)[0][0]
    premium = at_edge.values - at_edge.european
    moved = "strike" if batch.data[-2, 0] else "spot"
    ratio = batch[moved] / edge[moved]
    falling = np.divide(
        closed, at_edge.european, out=np.zeros(len(batch)), where=at_edge.european > 0
    )
    deep = certain_premium(batch) + (premium - certain_premium(edge)) * np.minimum(ratio, 1)
    premium = np.where(ratio < 1, deep, premium * np.minimum(falling, 1))
    values = np.maximum(closed + np.maximum(premium, 0), batch.payoff)
    apply_ceiling(batch, values, closed)
    values = np.where(ratio == 1, at_edge.values, values)
    return Evaluation(values, at_edge.errors, closed, at_edge.failures)
