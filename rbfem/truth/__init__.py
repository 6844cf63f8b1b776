"""The full finite element problem: meshes, UFL forms and time stepping."""

from importlib.util import find_spec

from rbfem.problem.errors import MissingOfflineStack

if missing := [name for name in ("dolfinx", "petsc4py", "slepc4py") if not find_spec(name)]:
    raise MissingOfflineStack(missing)
