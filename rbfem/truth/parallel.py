"""Spreads work over MPI ranks so that an error on one of them reaches all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from mpi4py import MPI

from rbfem.problem.errors import RbfemError
from rbfem.problem.progress import Progress, silent

Item = TypeVar("Item")
Result = TypeVar("Result")


def gather_or_raise(comm: MPI.Comm, work: Callable[[], Result]) -> list[Result]:
    """Run `work` on each rank and return all results. If one rank fails, all raise its error."""
    result, failure = None, None
    try:
        result = work()
    except Exception as error:
        if comm.size == 1:
            raise
        known = isinstance(error, RbfemError)
        failure = error if known else RbfemError(f"rank {comm.rank} failed: {error!r}")
    outcomes = comm.allgather((result, failure))
    for _, failure in outcomes:
        if failure is not None:
            raise failure
    return [result for result, _ in outcomes]


def on_first_rank(comm: MPI.Comm, work: Callable[[], Result]) -> Result:
    """Run `work` once, and give all ranks its result or its error."""
    return parallel_map(comm, lambda _: work(), [None])[0]


def parallel_map(
    comm: MPI.Comm,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    progress: Progress = silent,
    task: str = "",
) -> list[Result]:
    """[function(item) for item in items] on every rank. Item i is computed on rank i mod size."""
    own = items[comm.rank :: comm.size]

    def work() -> list[Result]:
        results = []
        for done, item in enumerate(own):
            progress(task, done * comm.size, len(items))
            results.append(function(item))
        return results

    shares = gather_or_raise(comm, work)
    progress(task, len(items), len(items))
    return [shares[index % comm.size][index // comm.size] for index in range(len(items))]
