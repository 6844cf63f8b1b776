"""A market model of one's own: American puts under CEV, dS = (r − q) S dt + α √S dW.

With the strike scaled to one, and σ = α / √K the local volatility there,

    a(u, φ) = ½σ² ∫ (S u′φ′ + u′φ) + (q − r) ∫ S u′φ + r ∫ uφ.

cev.toml names this file, which rbfem asks for `weak_form`. Run as a script, it trains that spec.

    ./run mpirun -n 2 python demos/cev.py
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.stats import ncx2
from ufl import dx

import rbfem
from rbfem.forms import Chart, Setting, WeakForm


def payoff(x):
    return np.maximum(1 - x[0], 0)


def weak_form(setting: Setting) -> WeakForm:
    setting.require(dimension=1, contracts=["american put"])
    sigma, r, q = setting.parameters("sigma r q")
    u, phi, spot = setting.u, setting.phi, setting.x[0]
    mass, diffusion = u * phi * dx, spot * u.dx(0) * phi.dx(0) * dx
    operator = [
        (sigma**2 / 2, diffusion + u.dx(0) * phi * dx),
        (q - r, spot * u.dx(0) * phi * dx),
        (r, mass),
    ]
    return WeakForm(
        mass=mass,
        operator=operator,
        load=setting.lift(operator, payoff),
        inner_product=mass + diffusion,
        payoff=payoff,
        dirichlet=lambda x: setting.at_end(x, 0, "low") | setting.at_end(x, 0, "high"),
        chart=Chart(coordinate="spot"),
    )


if __name__ == "__main__":
    model = rbfem.train(Path(__file__).with_suffix(".toml"))
    spot, alpha, strike = 100, 3, np.array([80, 90, 100, 110, 120])
    table = {"type": "put", "style": "american", "spot": spot, "strike": strike, "maturity": 1}
    prices = rbfem.price(table | {"sigma": alpha / np.sqrt(strike), "r": 0}, model=model)["price"]
    # At r = 0 early exercise never pays, and Cox's closed form holds.
    k, s = 4 * strike / alpha**2, 4 * spot / alpha**2
    exact = strike * ncx2.sf(s, 2, k) - spot * ncx2.cdf(k, 4, s)
    if MPI.COMM_WORLD.rank == 0:
        print(f"largest difference from the closed form: {np.abs(prices - exact).max():.4f}")
