"""Checks the bounds against true errors on many cases, and measures how sharp they are.

A case is one parameter, basis size and time step. An effectivity is the bound over the true error:
for the energy, their square roots; for prices, the largest of each over the mesh nodes near the
strike. The last lines are for the shipped models, whose truth solves are slower.

    ./run mpirun -n 2 python demos/benchmarks/bounds.py [CASES]
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

import rbfem
from rbfem.online.energy_bound import energy_bound
from rbfem.online.point_bound import PointBounds
from rbfem.online.stencil import Stencil
from rbfem.pricing.batch import Batch
from rbfem.pricing.bounds import interval_bounds
from rbfem.pricing.coverage import market_columns
from rbfem.pricing.model_engine import ReducedEngine
from rbfem.pricing.shipped import NAMES, shipped_model
from rbfem.problem.spec import Spec, load_spec
from rbfem.reduction.build import training_parameters
from rbfem.reduction.certification import APosteriori, ResidualBuilder
from rbfem.reduction.greedy import greedy
from rbfem.reduction.pod import norms
from rbfem.reduction.projection import project
from rbfem.reduction.snapshots import Snapshots
from rbfem.truth.assembly import assemble
from rbfem.truth.parallel import parallel_map
from rbfem.truth.solver import TruthSolver

ITERATIONS = (2, 4, 8, 16, 24)


class Hierarchy:
    """The nested models of one greedy run with the a posteriori indicator."""

    def __init__(self, spec: Spec, folder: Path, iterations=ITERATIONS, comm=MPI.COMM_SELF) -> None:
        assembled = assemble(spec, MPI.COMM_SELF)
        self.system = system = assembled.system
        parameters = training_parameters(spec)
        indicator = APosteriori(system, spec.region, parameters, comm)
        settings = replace(spec.greedy, iterations=max(iterations))
        result = greedy(Snapshots(system, folder), parameters, indicator, settings)
        self.constants, self.levels, builder = indicator.constants, [], ResidualBuilder(system)
        for count in iterations:
            primal, dual = result.history.sizes[:count][-1]
            cone = result.cone[:dual]
            model = project(
                system, result.model.windows[0].basis.T[:primal], cone, result.model.regularization
            )
            self.levels.append((model, builder.residuals(model, cone)))
        distance = np.abs(
            assembled.grid.points[:, -1] / assembled.chart.strike
            - (assembled.chart.coordinate == "spot")
        )
        near = np.flatnonzero((distance < 0.3) & ~system.fixed)
        self.nodes = near[:: max(1, len(near) // 24)]

    def effectivities(self, parameters: np.ndarray) -> np.ndarray:
        """(level, step, kind), for the paper's energy bound and for the bound on prices.

        The third kind is the least ratio of bound to error over single nodes.
        """
        system, steps = self.system, self.system.time.count
        truth, bounds = TruthSolver(system).solve(parameters), PointBounds(system, parameters)
        theta, sizes = system.time.rule.theta[:, None], system.time.sizes
        count = steps * len(self.nodes)
        space = Stencil(np.tile(self.nodes, steps)[:, None], np.ones((count, 1)))
        time = Stencil(
            np.arange(1, steps + 1).repeat(len(self.nodes))[:, None], np.ones((count, 1))
        )
        ratios = []
        for model, residuals in self.levels:
            states = model.expand(model.solve(system, parameters).states)
            error = states - truth.states
            bound = energy_bound(system, model, residuals, self.constants, parameters)
            in_v = norms(
                theta * error[1:] + (1 - theta) * error[:-1], system.sparse(system.inner_product)
            )
            energy = norms(
                error[1:], system.sparse(system.mass)
            ) ** 2 + bound.coercivity * np.cumsum(sizes * in_v**2)
            proved = bounds.at(states, system.constrained, space, time).reshape(steps, -1)
            actual = np.maximum(np.abs(error[1:, self.nodes]), 1e-300)
            ratios.append(
                [
                    np.sqrt(2 * bound.energies / energy),
                    proved.max(1) / actual.max(1),
                    (proved / actual).min(1),
                ]
            )
        return np.transpose(ratios, (0, 2, 1))


def shipped_case(name: str, seed: int, count: int = 60) -> np.ndarray:
    """Bounds, true distances and no-arbitrage bounds over the strike, at one parameter."""
    model, random = shipped_model(name), np.random.default_rng(seed)
    table = dict(zip(model.system.names, model.spec.region.random(1, seed)[0], strict=True))
    table |= {
        "type": model.spec.problem.type,
        "style": "american",
        "strike": 1.0,
        "v0": random.uniform(0.01, 0.25),
    }
    table |= {
        "spot": np.exp(random.normal(0, 0.2, count)),
        "maturity": random.uniform(0.15, 1.4, count) ** 2,
    }
    reduced = rbfem.price(table, model=model, bound=True)
    truth = rbfem.price(table, model=model, engine="truth")
    batch = Batch.of(
        table | {"call": table["type"] == "call", "american": True}, market_columns(model)
    )
    interval = interval_bounds(batch, ReducedEngine(model).evaluate(batch))
    return np.array([reduced["bound"], np.abs(reduced["price"] - truth["price"]), interval])


def main(cases: int) -> None:
    comm = MPI.COMM_WORLD
    show = print if comm.rank == 0 else lambda *_, **__: None
    show("| Problem | Cases | Violations | Energy effectivity | Price effectivity |")
    show("|---" * 5 + "|")
    for preset, share in (("bs_american", 0.6), ("heston_american", 0.2), ("heston_european", 0.2)):
        spec = load_spec(preset)
        with tempfile.TemporaryDirectory() as folder:
            hierarchy = Hierarchy(
                replace(spec, training=replace(spec.training, points=4)), Path(folder), comm=comm
            )
        parameters = spec.region.random(round(share * cases / (20 * len(ITERATIONS))), seed=11)
        ratios = np.reshape(parallel_map(comm, hierarchy.effectivities, list(parameters)), (-1, 3))
        ranges = (
            " / ".join(f"{value:.3g}" for value in np.quantile(each, [0, 0.5, 1]))
            for each in ratios.T[:2]
        )
        show(
            f"| `{preset}` | {len(ratios):,} | {np.sum(ratios < 1)} | {' | '.join(ranges)} |",
            flush=True,
        )
    show("\n| Model | Rows | Violations | Median bound | Median distance | Beats no-arbitrage |")
    show("|---" * 6 + "|")
    for name in NAMES:
        bound, actual, interval = np.hstack(
            parallel_map(comm, lambda seed, name=name: shipped_case(name, seed), range(8))
        )
        show(
            f"| `{name}` | {len(bound)} | {np.sum(bound < actual)} | {np.median(bound):.1e} "
            f"| {np.median(actual):.1e} | {np.mean(bound < interval):.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
