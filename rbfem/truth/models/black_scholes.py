"""Black-Scholes for markets, in x = log(S/K): u_t = ½σ² (u_xx − u_x) + (r − q) u_x − r u."""

from rbfem.truth.log_put import log_put_form
from rbfem.truth.weak_form import Setting, WeakForm


def weak_form(setting: Setting) -> WeakForm:
    setting.require(dimension=1)
    (sigma,) = setting.parameters("sigma")
    return log_put_form(setting, (sigma**2, 1.0), [])
