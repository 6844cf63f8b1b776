"""Orders of convergence of the truth, and the reduced models' independence of the mesh."""

from __future__ import annotations

from collections.abc import Iterator

from rbfem.studies import market_orders, mesh_independence, paper_orders
from rbfem.studies.result import Result, Run


def study(run: Run) -> Iterator[Result]:
    yield paper_orders.in_space(run)
    yield paper_orders.in_time(run)
    yield market_orders.in_space(run)
    yield market_orders.in_time(run)
    yield market_orders.against_references(run)
    yield mesh_independence.study(run)
