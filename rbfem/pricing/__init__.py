"""The finance around the solvers: read-out, closed forms and the choice of engine."""
