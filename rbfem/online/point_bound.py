"""Rigorous bounds on point values, for any approximation of the truth. docs/bounds.md derives them.

The norms are the operator's own at the parameter in hand, so no coercivity or continuity constant
enters. That takes sparse factorisations: the cost is that of a linear truth solve or two.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from rbfem.online.dense import kernel
from rbfem.online.stencil import Stencil
from rbfem.problem.arrays import Floats, Ints
from rbfem.problem.system import AffineSystem

NOT_COERCIVE = "the operator is too far from coercive for its time steps"

_SWEEPS = 4
# How much BDF2's two-level norm can grow when the step doubles: (7 + √29) / 2.
_DOUBLING_GROWTH = 6.2


class NoBound(Exception):
    """No bound can be proved; the message says why."""


def _factor_if_definite(matrix: csr_array) -> Any:
    """An LDLᵀ factorisation with a positive D, which proves the matrix definite; or None."""
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if unpivoted and factors.U.diagonal().min() > 0 else None


def _dual_norms(factors: Any, functionals: Floats) -> Floats:
    return np.sqrt(np.abs(np.sum(functionals * factors.solve(functionals), axis=0)))


@kernel
def _relaxed(starts: Ints, columns: Ints, values: Floats, right: Floats, state: Floats) -> Floats:
    """A few projected Gauss-Seidel sweeps, which put the contact set back on the obstacle."""
    state = state.copy()
    for _ in range(_SWEEPS):
        for i in range(len(state)):
            residual, diagonal = right[i], 1.0
            for at in range(starts[i], starts[i + 1]):
                residual -= values[at] * state[columns[at]]
                if columns[at] == i:
                    diagonal = values[at]
            state[i] = max(state[i] + residual / diagonal, 0.0)
    return state


class PointBounds:
    """Bounds for one parameter. `weights` multiply the equations, and need a diagonal mass."""

    def __init__(
        self, system: AffineSystem, parameters: Floats, weights: Floats | None = None
    ) -> None:
        self._system, self._parameters = system, parameters
        self._weights = np.ones(system.size) if weights is None else weights
        scaling = diags_array(self._weights)
        operator = scaling @ system.sparse(system.operator(parameters))
        self._mass = scaling @ system.sparse(system.mass)
        self._symmetric = (operator + operator.T) / 2
        self._step_factors: dict[tuple[float, float], Any] = {}
        self.shift = 0.25 / system.time.horizon
        while not _factor_if_definite(self._symmetric + 0.8 * self.shift * self._mass):
            self.shift *= 1.6
            if self.shift > system.time.rule.new[0]:
                raise NoBound(NOT_COERCIVE)
        self._energy = _factor_if_definite(self._symmetric + self.shift * self._mass)

    def _step_norm(self, n: int) -> Any:
        """The factors of the symmetric part of step n's matrix, or with θ < 1 of its mass part."""
        rule = self._system.time.rule
        key = (rule.new[n], float(rule.theta[n] == 1))
        if key not in self._step_factors:
            self._step_factors[key] = _factor_if_definite(
                key[0] * self._mass + key[1] * self._symmetric
            )
        return self._step_factors[key]

    def residuals(self, states: Floats, constrained: bool) -> tuple[Floats, Floats]:
        """States that solve the problem exactly once these residuals are added to its loads."""
        system, rule = self._system, self._system.time.rule
        operator, mass = system.operator(self._parameters), system.sparse(system.mass)
        loads = system.load_weights(self._parameters) @ system.loads
        exact, residuals = states.copy(), np.empty((len(states) - 1, system.size))
        for n in range(len(residuals)):
            if constrained and rule.theta[n] < 1:
                raise NoBound("no bound is proved for American options with Crank-Nicolson steps")
            values = rule.new[n] * system.mass + rule.theta[n] * operator
            right = mass @ (rule.old[n] * exact[n] + rule.older[n] * exact[rule.back[n]]) + loads[n]
            if rule.theta[n] < 1:
                right -= (1 - rule.theta[n]) * (system.sparse(operator) @ exact[n])
            candidates = states[n + 1][None]
            if constrained:
                feasible = np.maximum(candidates[0], 0)
                relaxed = _relaxed(system.row_starts, system.columns, values, right, feasible)
                candidates = np.array([feasible, relaxed][: 1 + np.isfinite(relaxed).all()])
            misses = (system.sparse(values) @ candidates.T).T - right
            if constrained:
                # On the obstacle, a positive residual is a multiplier.
                misses = np.where(candidates > 0, misses, np.minimum(misses, 0))
            best = _dual_norms(self._energy, (misses * self._weights).T).argmin()
            exact[n + 1], residuals[n] = candidates[best], misses[best] * self._weights
        return exact, residuals

    def step_errors(self, residuals: Floats) -> Floats:
        """Bounds on the error after each step, in the norm of `_step_norm`."""
        time, rule, shift = self._system.time, self._system.time.rule, self.shift
        in_energy = _dual_norms(self._energy, residuals.T)
        errors, squared = np.full(len(residuals), np.inf), 0.0
        for n, (size, theta, new) in enumerate(
            zip(time.sizes[: len(residuals)], rule.theta, rule.new, strict=False)
        ):
            if new <= 2 * shift * (time.scheme != "bdf2") or new <= shift:
                break
            if time.scheme == "bdf2":
                # `squared` bounds ‖eⁿ‖² + ‖2eⁿ − eⁿ⁻¹‖² + the scheme's own dissipation.
                squared *= _DOUBLING_GROWTH if rule.back[n] == n - 2 else 1
                history = math.sqrt(1.25 * squared) / size
            else:
                history = math.sqrt(squared) / size
            own = float(_dual_norms(self._step_norm(n), residuals[n]))
            errors[n] = own + history / math.sqrt(new - shift)
            forcing = size * in_energy[n] ** 2
            if time.scheme == "bdf2":
                by_step = squared + forcing + 4 * shift * size * errors[n] ** 2 / (new - shift)
                room = 1 - 4 * shift * size
                squared = min(by_step, (squared + forcing) / room) if room > 0 else by_step
            else:
                growth = 2 * shift * size
                squared = ((1 + (1 - theta) * growth) * squared + forcing / 2) / (
                    1 - theta * growth
                )
                if theta < 1:
                    errors[n] = math.sqrt(new * squared)
        return errors

    def at(self, states: Floats, constrained: bool, space: Stencil, time: Stencil) -> Floats:
        """Bounds on the distance of `states` (time, node) from the truth, at these points."""
        exact, residuals = self.residuals(states[: time.nodes.max() + 1], constrained)
        errors = self.step_errors(residuals)
        nodes, where = np.unique(space.nodes, return_inverse=True)
        nodal = np.abs(exact - states[: len(exact)])[:, nodes]
        reach: dict[int, Floats] = {}
        for step in np.unique(time.nodes[time.nodes > 0]).tolist():
            if not np.isfinite(errors[step - 1]):
                nodal[step] = 1e300
                continue
            factors = self._step_norm(step - 1)
            if id(factors) not in reach:
                reach[id(factors)] = self._evaluation_norms(factors, nodes)
            nodal[step] += errors[step - 1] * reach[id(factors)]
        corners = nodal[time.nodes[:, :, None], where.reshape(space.nodes.shape)[:, None, :]]
        return np.einsum("ptk,pt,pk->p", corners, np.abs(time.weights), np.abs(space.weights))

    def _evaluation_norms(self, factors: Any, nodes: Ints) -> Floats:
        norms = []
        for some in np.array_split(nodes, -(-len(nodes) // 64)):
            functionals = np.zeros((self._system.size, len(some)))
            functionals[some, np.arange(len(some))] = 1
            norms.append(_dual_norms(factors, functionals))
        return np.concatenate(norms) * ~self._system.fixed[nodes]
