"""Options that change something other than `params`, or say that they cannot."""

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from tests.base.models import MODELS
from tests.common import quietly


@pytest.mark.parametrize(
    "options", [{"groups": "id"}, {"method": "joint", "n_groups": 2}]
)
def test_unused_moments_warn_and_leave_the_jackknife_its_periods(options):
    data = MODELS["gfe"].data

    def fit(moments):
        model = gp.GFE.from_formula(
            "y ~ lag(y) + (1 | id)", data, time="year", moments=moments
        )
        return model.fit(bias_correction="jackknife", n_jobs=1, **options)

    with pytest.warns(gp.PanelWarning, match="moments= does not decide the groups"):
        res = fit(data[["id", "z"]])
    pd.testing.assert_series_equal(res.params, fit(None).params)
    assert abs(res.params - res.params_uncorrected).max() > 0.01


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_predict_interval_takes_the_coefficients_covariance_from_cov_type(cov_type):
    options = {"cov_type": cov_type} | (
        {"n_boot": 5} if cov_type == "bootstrap" else {}
    )
    res, row = MODELS["mixed"].fit(**options), np.array([1.0, 2.0, -1.0])
    found = res.predict_interval({"x": [2.0], "w": [-1.0]}, which="mean")
    variance = row @ res.cov_params() @ row + row[:2] @ res.cov_re @ row[:2]
    assert found["std_err"][0] ** 2 == pytest.approx(variance)


def test_posterior_applies_its_function_to_the_widened_draws():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 1)) + rng.normal(size=(300, 5))
    data = pd.DataFrame({"id": np.repeat(range(300), 5), "y": y.ravel()})
    with quietly():
        model = gp.QuasiBayesGrouped.from_formula("y ~ (1 | id)", data)
        res = model.fit(3, draws=200, n_boot=30, n_jobs=1)
    assert res.widening > 1.3
    limit = res.group_conf_int(0.4).loc[(2, "Intercept"), 1]
    share = res.posterior(lambda b, groups: float(b[2, 0] > limit))
    assert set(share.draws[0]) == {0.0, 1.0}
    assert share.params[0] == pytest.approx(0.2, abs=0.005)
