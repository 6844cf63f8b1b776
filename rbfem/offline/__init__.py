"""Training and whole solutions, as users call them. Joins `reduction` with `pricing`."""
