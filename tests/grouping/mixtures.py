"""Panels with groups that overlap, and a mixture's likelihood in plain NumPy."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp

SLOPES = "y ~ x + w + (1 + x | id)"
PATHS = "y ~ x + (0 + C(t) | id)"


def overlapping(seed=0, n=120, t=5, family="gaussian", gap=1.0, spread=0.0):
    """Two groups, of which the second is likelier with a high `educ`; some rows go."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n, t)).reshape(2, -1)
    educ = rng.normal(12, 2, n)
    high = (rng.random(n) < expit(0.5 * (educ - 12)))[unit]
    x, w = rng.normal(size=(2, n * t))
    index = gap * high * (1.2 + 0.5 * x) - 0.5 + 0.3 * x + 0.4 * w
    index += spread * rng.normal(size=n)[unit]
    y = {
        "gaussian": lambda: index + 0.8 * rng.normal(size=n * t),
        "poisson": lambda: rng.poisson(np.exp(index)),
        "logit": lambda: 1 * (2 * index + rng.logistic(size=n * t) > 0),
        "probit": lambda: 1 * (1.5 * index + rng.normal(size=n * t) > 0),
    }[family]()
    columns = {"id": unit, "t": time, "y": y, "x": x, "w": w, "educ": educ[unit]}
    return pd.DataFrame(columns | {"high": high})[
        (time < 2) | (rng.random(n * t) > 0.2)
    ]


def row_loglikes(family, y, index, log_sd=0.0):
    if family == "gaussian":
        return stats.norm.logpdf(y, index, np.exp(log_sd))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(index))
    link = stats.logistic if family == "logit" else stats.norm
    return link.logcdf((2 * y - 1) * index)


def log_weights(data, family, theta):
    """Return log(share x likelihood) of SLOPES, with membership="educ" and 2 groups.

    `theta` is w's coefficient, each group's two, the logit's two, and any log sd.
    """
    educ = data.groupby("id").educ.first().to_numpy()
    logs = log_softmax(np.column_stack([0 * educ, theta[5] + theta[6] * educ]), axis=1)
    for group, (level, slope) in enumerate(theta[1:5].reshape(2, 2)):
        index = level + slope * data.x + theta[0] * data.w
        rows = row_loglikes(family, data.y, index, *theta[7:])
        logs[:, group] += pd.Series(rows).groupby(data.id.to_numpy()).sum()
    return logs


def unit_loglikes(data, family, theta):
    return logsumexp(log_weights(data, family, theta), axis=1)


def theta_of(res, family):
    log_sd = [np.log(res.ssr / res.nobs) / 2] if family == "gaussian" else []
    groups, logit = res.group_params.to_numpy().ravel(), res.membership_params.loc[1]
    return np.r_[res.params["w"], groups, logit, log_sd]
