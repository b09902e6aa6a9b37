"""Clustered intervals cover the truth, where the theory says that they should.

Each design gives 95% intervals for several quantities in 200 panels. One quantity's
coverage then has a standard error of 0.015, and their mean has about 0.008.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

import grouppanel as gp

N_UNITS, N_PERIODS, N_PANELS = 200, 5, 200
UNIT = np.repeat(np.arange(N_UNITS), N_PERIODS)


def persistent(rng):
    """Standard normal values, correlated within units so that clustering matters."""
    return (rng.normal(size=N_UNITS)[UNIT] + rng.normal(size=len(UNIT))) / np.sqrt(2)


def assert_covers(intervals, truth):
    limits = np.array([intervals(np.random.default_rng(s)) for s in range(N_PANELS)])
    coverage = ((limits[..., 0] < truth) & (truth < limits[..., 1])).mean(axis=0)
    assert coverage.min() >= 0.91, coverage
    assert 0.93 <= coverage.mean() <= 0.97, coverage


def test_gaussian_intervals_with_separated_groups_and_a_quadratic():
    def intervals(rng):
        high, x = (rng.random(N_UNITS) < 0.4)[UNIT], 1 + persistent(rng)
        y = 30 * high + x + 0.5 * x**2 + persistent(rng)
        data = pd.DataFrame({"id": UNIT, "x": x, "y": y})
        model = gp.GFE.from_formula("y ~ x + I(x**2) + (1 | id)", data, moments="y")
        res = model.fit(2, n_jobs=1)
        margins = res.get_margeff().conf_int()
        return np.vstack([res.conf_int(), res.group_conf_int(), margins])

    # The population's mean intercept is 0.4 * 30, and its mean slope is 1 + E[x].
    assert_covers(intervals, [12, 1, 0.5, 0, 30, 2])


def test_logit_intervals_with_known_groups():
    def intervals(rng):
        high, x = rng.random(N_UNITS) < 0.5, persistent(rng)
        y = 2 * high[UNIT] - 1 + 0.7 * x > logit(ndtr(persistent(rng)))
        exog, ones = pd.DataFrame({"x": x}), np.ones(len(UNIT))
        model = gp.GFE(y * 1.0, exog, ones, UNIT, family="logit")
        res = model.fit(groups=high * 1, n_jobs=1)
        share = res.average_effect(lambda coef: expit(coef.iloc[:, -1] + coef["x"]))
        slope = res.conf_int().loc[["x"]]
        return np.vstack([slope, res.group_conf_int(), share.conf_int()])

    assert_covers(intervals, [0.7, -1, 1, expit([-0.3, 1.7]).mean()])
