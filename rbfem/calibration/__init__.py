"""Fits Heston's model to a chain of American quotes."""
