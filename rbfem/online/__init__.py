"""The reduced model: solver kernels, bounds and the model file. Needs numpy and numba alone."""
