"""Times truth and reduced solves side by side, on the paper's problems at its basis sizes.

A solve is all 20 time steps for one parameter, with the matrices assembled beforehand. Each
figure is the median over 10 random parameters of the best of several runs, on one core.

    ./run python demos/benchmarks/paper_speed.py
"""

import resource
import time
import timeit
from functools import partial

import numpy as np

import rbfem
from rbfem.truth.solver import TruthSolver

print("problem          N_V  N_W  training s  truth ms  reduced ms  speed-up  largest error")
for preset in ("heston_american", "heston_european", "bs_american"):
    start = time.perf_counter()
    model = rbfem.train(preset)
    training = time.perf_counter() - start
    system, reduced, solver = model.system, model.cells[0], TruthSolver(model.system)
    truth_times, reduced_times, errors = [], [], []
    for parameters in model.spec.region.random(10, seed=7):
        solve_truth = partial(solver.solve, parameters)
        solve_reduced = partial(reduced.solve, system, parameters)
        errors.append(np.abs(reduced.expand(solve_reduced().states) - solve_truth().states).max())
        truth_times.append(min(timeit.repeat(solve_truth, number=1, repeat=5)))
        reduced_times.append(min(timeit.repeat(solve_reduced, number=20, repeat=20)) / 20)
    truth, online = np.median(truth_times), np.median(reduced_times)
    primal, dual = model.history.sizes[-1]
    print(
        f"{preset:<16}{primal:4} {dual:4} {training:11.1f} {1e3 * truth:9.1f} {1e3 * online:11.3f} "
        f"{truth / online:9.0f} {max(errors) / model.chart.strike:14.1e}",
        flush=True,
    )
print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
