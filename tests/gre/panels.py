"""Small panels for the tests of GRE."""

import numpy as np

import grouppanel as gp

SLOPES = "y ~ x + w + (1 + x | id)"
PATHS = "y ~ w + (0 + C(time) | id)"
EARNINGS = {"time": "time", "cov": "ar1", "mean": "zero", "variance": "group"}


def with_gaps(panel, seed=0):
    return panel[np.random.default_rng(seed).random(len(panel)) > 0.25]


def outcomes(family, n_units=60, n_periods=6, seed=0, n_groups=2):
    """Return a panel of the family, with gaps and distinct groups."""
    rng = np.random.default_rng(seed + 100)
    separation = 4.0 if family == "gaussian" else 2.0
    panel = gp.datasets.simulate_grouped_effects(
        n_units, n_periods, n_groups, separation=separation, seed=seed
    )
    index, n_rows = panel.a0 + 0.3 * panel.a1 * panel.x + 0.5 * panel.w, len(panel)
    spell = rng.exponential(size=n_rows) / np.exp(index)
    panel["y"] = {
        "gaussian": panel.y,
        "logit": (index + rng.logistic(size=n_rows) > 0) * 1.0,
        "probit": (index / 2 + rng.normal(size=n_rows) > 0) * 1.0,
        "poisson": rng.poisson(np.exp(index + 1) * rng.gamma(4, 1 / 4, n_rows)),
        "exponential": spell,
        "weibull": spell ** (1 / 1.5),
        "pareto": 2 * np.exp(spell / 10),
    }[family]
    panel["ended"] = rng.random(n_rows) > 0.2
    return with_gaps(panel, seed)


def fit(formula, panel, n_groups=2, fit_options=None, **options):
    model = gp.GRE.from_formula(formula, panel, **options)
    return model.fit(n_groups, **{"n_starts": 3, "n_jobs": 1, **(fit_options or {})})


def parameters(results):
    """Return theta, and each group's mean, covariance and error variance."""
    found = results._fit.parameters
    return found.common, found.means, found.covariances(), found.error_variances
