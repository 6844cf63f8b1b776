import numpy as np
import pytest

from rbfem.online.stencil import space_stencil
from rbfem.problem.grid import Axis, Grid, MeshDescription

AXES = (Axis((0, 1), 7, 0, 0.2), Axis((-1, 2), 12, 0, 0.3))
POINTS = list(np.random.default_rng(0).uniform([0, -1], [1, 2], (200, 2)).T.copy())


def test_the_smooth_stencil_reproduces_quadratics():
    grid = MeshDescription("quadrilateral", AXES).grid()

    def quadratic(v, x):
        return (1 + v - 2 * v**2) * (x**2 - x + 3)

    values = space_stencil(grid, POINTS, smooth=True).apply(quadratic(*grid.points.T))
    np.testing.assert_allclose(values, quadratic(*POINTS), atol=1e-12)


@pytest.mark.parametrize("halve", [False, True])
def test_tensor_and_unstructured_triangles_give_the_same_function(halve):
    tensor = MeshDescription("triangle", AXES).grid()
    loose = Grid("triangle", vertices=tensor.points, triangles=tensor.cells())
    if halve:
        tensor, loose = tensor.halved(), loose.halved()
    first, second = (
        space_stencil(grid, POINTS, smooth=False).apply(np.sin(5 * grid.points.prod(axis=1)))
        for grid in (tensor, loose)
    )
    np.testing.assert_allclose(first, second, atol=1e-12)
    assert np.isnan(
        space_stencil(loose, [np.array([2.0]), np.array([0.0])], smooth=False).weights
    ).all()
