"""Builds reduced models from truth solves: POD, cones, greedy loops and projection."""

import rbfem.truth  # noqa: F401  (says what to install if FEniCSx is absent)
