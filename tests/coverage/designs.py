"""Awkward panels, in which the coefficient on x, or its average, is 1.

A design takes a Generator, and returns the frame, the formula and the family. The unit
is `id` and the time is `t`. Any lagged outcome has the coefficient 0.5, and any
regressor `z`, which is constant within units, has 0.5 too.
"""

import numpy as np
import pandas as pd

LEVELS, SLOPES = "y ~ x + (1 | id)", "y ~ x + w + (1 + x | id)"
PATHS = "y ~ x + (0 + C(t) | id)"
TRUTH = {"x": 1.0, "lag(y)": 0.5, "z": 0.5}


def _long(kept=None, **columns):
    shape = columns["y"].shape
    unit, time = np.indices(shape)
    columns |= {"id": unit, "t": time}
    table = {name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()}
    frame = pd.DataFrame(table)
    return frame if kept is None else frame[kept.ravel()]


def _related(rng, n, t):
    """Return normal effects, and a regressor whose level rises with them."""
    effect = rng.normal(size=(n, 1))
    level = 0.7 * effect + 0.5 * rng.normal(size=(n, 1))
    return effect, level + rng.normal(size=(n, t))


def _attrition(rng, effect, t):
    """Mark the rows of units that enter late, and leave early with a low effect."""
    n, time = len(effect), np.arange(t)
    entry = rng.integers(t // 2, size=(n, 1))
    stay = 1 + rng.binomial(t, 1 / (1 + np.exp(-effect)))
    return (time >= entry) & (time < entry + stay) & (rng.random((n, t)) > 0.1)


def unbalanced(rng, n=200, t=10):
    effect, x = _related(rng, n, t)
    x += 0.2 * np.arange(t)
    y = x + effect + np.sin(np.arange(t)) + rng.normal(size=(n, t))
    frame = _long(_attrition(rng, effect, t), y=y, x=x)
    return frame, "y ~ x + TimeEffects + (1 | id)", "gaussian"


def skewed(rng, n=200, t=6):
    effect = rng.exponential(size=(n, 1))
    x = effect + np.exp(0.6 * rng.normal(size=(n, t)))
    y = x + 2 * effect + (rng.chisquare(2, size=(n, t)) - 2) / 2
    return _long(y=y, x=x), LEVELS, "gaussian"


def heteroskedastic(rng, n=200, t=6):
    effect, x = _related(rng, n, t)
    noise = np.exp(0.4 * rng.normal(size=(n, 1))) * (0.3 + np.abs(x - effect))
    errors = rng.normal(size=(n, t + 1))
    y = x + effect + noise * (errors[:, 1:] + 0.6 * errors[:, :-1])
    return _long(y=y, x=x), LEVELS, "gaussian"


def thirty_units(rng, n=30, t=8):
    effect, x = _related(rng, n, t)
    return _long(y=x + effect + rng.normal(size=(n, t)), x=x), LEVELS, "gaussian"


def three_periods(rng, n=200):
    return thirty_units(rng, n, 3)


def near_stayers(rng, n=200, t=3):
    """Slopes vary, and in some units the regressor hardly moves."""
    effect, w = _related(rng, n, t)
    x = 0.5 * effect + rng.uniform(size=(n, 1)) * rng.normal(size=(n, t))
    slope = 1 + 0.3 * effect + 0.3 * rng.normal(size=(n, 1))
    y = slope * x + w + effect + 0.5 * rng.normal(size=(n, t))
    return _long(y=y, x=x, w=w), SLOPES, "gaussian"


def constant_regressor(rng, n=200, t=6):
    effect, x = _related(rng, n, t)
    z = rng.normal(size=(n, 1))
    y = x + 0.5 * z + effect + rng.normal(size=(n, t))
    return _long(y=y, x=x, z=z), "y ~ x + z + (1 | id)", "gaussian"


def _dynamic(rng, n, t):
    effect, x = _related(rng, n, t + 30)
    x[:, 1:] += 0.7 * x[:, :-1]
    y = np.zeros_like(x)
    for s in range(1, t + 30):
        y[:, s] = 0.5 * y[:, s - 1] + x[:, s] + effect[:, 0] + rng.normal(size=n)
    return effect, {"y": y[:, -t - 1 :], "x": x[:, -t - 1 :]}


def short_dynamic(rng, n=200, t=5):
    return _long(**_dynamic(rng, n, t)[1]), "y ~ lag(y) + x + (1 | id)", "gaussian"


def unbalanced_dynamic(rng, n=150, t=19):
    effect, columns = _dynamic(rng, n, t)
    last = rng.integers(t // 2, t + 1, size=effect.shape)
    frame = _long(np.arange(t + 1) <= last, **columns)
    return frame, "y ~ lag(y) + x + TimeEffects + (1 | id)", "gaussian"


def unbalanced_logit(rng, n=200, t=14):
    effect, x = _related(rng, n, t)
    z = rng.integers(2, size=(n, 1))
    y = 1 * (x + 0.5 * z + effect - 1 + rng.logistic(size=(n, t)) > 0)
    frame = _long(_attrition(rng, effect, t), y=y, x=x, z=z)
    return frame, "y ~ x + z + (1 | id)", "logit"


def short_probit(rng, n=300, t=3):
    effect, x = _related(rng, n, t)
    y = 1 * (0.5 * x + 0.7 * effect + rng.normal(size=(n, t)) > 0)
    return _long(y=y, x=0.5 * x), LEVELS, "probit"


def logit_slopes(rng, n=200, t=12):
    effect, x = _related(rng, n, t)
    w, slope = rng.normal(size=(n, t)), 1 + 0.4 * rng.normal(size=(n, 1))
    y = 1 * (slope * x + 0.5 * w + 0.7 * effect + rng.logistic(size=(n, t)) > 0)
    return _long(y=y, x=x, w=w), SLOPES, "logit"


def overdispersed_counts(rng, n=200, t=5):
    effect, x = _related(rng, n, t)
    z = rng.normal(size=(n, 1))
    mean = np.exp(0.4 * x + 0.5 * z + 0.5 * effect) * rng.gamma(2, 0.5, size=(n, t))
    return _long(y=rng.poisson(mean), x=0.4 * x, z=z), "y ~ x + z + (1 | id)", "poisson"


def _trends(rng, n, t):
    """Return each unit's path, flat, rising or humped, and a regressor that follows."""
    time = np.linspace(0, 1, t)
    shapes = np.array([0 * time, 2.5 * time, 0.5 + 1.5 * np.sin(np.pi * time)])
    path = shapes[rng.choice(3, n, p=[0.45, 0.35, 0.2])]
    return path, 0.6 * path + 0.5 * rng.normal(size=(n, 1)) + rng.normal(size=(n, t))


def three_trends(rng, n=150, t=6):
    path, x = _trends(rng, n, t)
    return _long(y=x + path + rng.normal(size=(n, t)), x=x), PATHS, "gaussian"


def unbalanced_trends(rng, n=250, t=10):
    """With a second regressor, gaps, and heavy tails whose size differs by unit."""
    path, x = _trends(rng, n, t)
    w = 0.5 * x - 0.5 * path + rng.normal(size=(n, t))
    noise = np.exp(0.2 * rng.normal(size=(n, 1))) * rng.standard_t(8, size=(n, t))
    frame = _long(rng.random((n, t)) > 0.25, y=x + w + path + 0.8 * noise, x=x, w=w)
    return frame, PATHS.replace("x", "x + w"), "gaussian"


def dynamic_trends(rng, n=200, t=8):
    path, x = _trends(rng, n, t)
    y = x + path + rng.normal(size=(n, t))
    for s in range(1, t):
        y[:, s] += 0.5 * y[:, s - 1]
    return _long(y=y, x=x), PATHS.replace("x", "lag(y) + x"), "gaussian"


def count_trends(rng, n=120, t=6):
    path, x = _trends(rng, n, t)
    y = rng.poisson(np.exp(0.3 * x + 0.5 * path))
    return _long(y=y, x=0.3 * x), PATHS, "poisson"


PATH_DESIGNS = [three_trends, unbalanced_trends, dynamic_trends, count_trends]
DESIGNS = [
    unbalanced,
    skewed,
    heteroskedastic,
    thirty_units,
    three_periods,
    near_stayers,
    constant_regressor,
    short_dynamic,
    unbalanced_dynamic,
    unbalanced_logit,
    short_probit,
    logit_slopes,
    overdispersed_counts,
    *PATH_DESIGNS,
]
