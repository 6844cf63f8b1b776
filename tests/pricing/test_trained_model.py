"""Pricing with a model of the user's own."""

import numpy as np
import pytest

import rbfem

ROW = {"type": "put", "style": "american", "spot": 100, "strike": 100, "maturity": 1.0}
ROW |= {"r": 0.052, "q": 0.0015, "sigma": 0.48}


def test_prices_are_the_nodal_values_scaled_by_the_strike(bs_spec_file, bs_model_file):
    truth = rbfem.solve_truth(bs_spec_file, {"r": 0.052, "sigma": 0.48})
    table = ROW | {"spot": truth.points[30:120, 0] / 4, "strike": 25, "maturity": 0.75}
    expected = truth.values[15, 30:120] / 4
    result = rbfem.price(table, model=bs_model_file, engine="truth")
    np.testing.assert_allclose(result["price"], expected, atol=1e-7)
    result = rbfem.price(table, model=bs_model_file)
    np.testing.assert_allclose(result["price"], expected, atol=25 * 3e-4)
    assert set(result["engine"]) == {"reduced"}


def test_the_error_estimate_covers_the_papers_discretisation(bs_model_file):
    table = ROW | {"spot": np.linspace(70, 140, 40), "maturity": np.linspace(0.1, 1, 40)}
    result = rbfem.price(table, model=bs_model_file)
    errors = np.abs(result["price"] - rbfem.price(table, engine="truth")["price"])
    assert np.mean(errors <= result["error_estimate"]) >= 0.85
    assert np.median(result["error_estimate"] / np.maximum(errors, 1e-12)) < 10


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sigma": 0.56}, "sigma = 0.56 is outside the model's range [0.45, 0.55]"),
        ({"q": 0.0}, "q = 0, but the model is trained for q = 0.0015 only"),
        ({"maturity": 1.5}, "maturity = 1.5 is outside the model's range [0, 1]"),
        ({"spot": 400}, "spot / strike = 4 is outside the model's range [0, 3]"),
        ({"type": "call"}, "the model prices american puts only"),
        ({"sigma": np.nan}, "sigma is empty"),
    ],
)
def test_nothing_is_extrapolated(bs_model_file, change, cause):
    table = {name: [value, (ROW | change)[name]] for name, value in ROW.items()}
    result = rbfem.price(table, model=bs_model_file)
    assert list(result["error"]) == ["", cause]
    assert result["price"][0] > 0 and np.isnan(result["price"][1])


def test_typed_arguments_broadcast_like_single_calls(bs_model_file):
    model = rbfem.load_model(bs_model_file)
    strikes, sigmas = np.array([90, 100, 110]), np.linspace(0.45, 0.55, 20)[:, None]

    def prices(strike, sigma):
        option = rbfem.Option(type="put", style="american", strike=strike, maturity=0.4)
        market = rbfem.BlackScholes(spot=100, r=0.05, q=0.0015, sigma=sigma)
        return rbfem.value(option, market, model=model).price

    singles = [[prices(strike, sigma) for strike in strikes] for (sigma,) in sigmas]
    np.testing.assert_allclose(prices(strikes, sigmas), singles, rtol=1e-10)
    with pytest.raises(rbfem.InputError, match=r"at index \[1\]: sigma = 0.3 is outside"):
        prices(100, [0.5, 0.3])
