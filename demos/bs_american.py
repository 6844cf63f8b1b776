"""The paper's American put under Black-Scholes.

The price P(t, S), at time t before expiry, solves

    P_t − ½σ²S² P_SS − (r − q) S P_S + r P = λ,    λ ≥ 0,    P ≥ (K − S)₊,    λ (P − (K − S)₊) = 0

on 0 < S < 300, for K = 100. The multiplier λ is positive where it pays to exercise. This demo
trains a model on the paper's box and compares it with the truth at a parameter it has not seen.

    ./run mpirun -n 2 python demos/bs_american.py
"""

import numpy as np
from mpi4py import MPI

import rbfem

parameters = {"r": 0.0485, "q": 0.00145, "sigma": 0.49}

# The ranks share the training parameters here, and the mesh in the truth solve.
model = rbfem.train("bs_american")
truth = rbfem.solve_truth("bs_american", parameters)
reduced = rbfem.solve_reduced(model, parameters)

spots = truth.points[:, 0]
boundary = spots[truth.multipliers[-1] > 0].max()

# The mesh is in units of the strike, so the model prices any strike.
option = rbfem.Option(type="put", style="american", strike=50, maturity=1)
valuation = rbfem.value(option, rbfem.BlackScholes(spot=50, **parameters), model=model)

if MPI.COMM_WORLD.rank == 0:
    print(f"largest difference from the truth: {np.abs(reduced.values - truth.values).max():.2e}")
    print(f"exercise boundary: {boundary:.2f}")
    print(f"price: {valuation.price:.4f}")
    print(f"error estimate: {valuation.error_estimate:.4f}")
