"""What a market model of one's own is written with. It needs FEniCSx; see docs/architecture.md."""

from rbfem.problem.chart import Chart
from rbfem.truth.weak_form import Setting, WeakForm

__all__ = ["Chart", "Setting", "WeakForm"]
