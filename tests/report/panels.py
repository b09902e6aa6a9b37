"""Fits with many groups and long names, which are quick as the groups are known."""

from functools import cache

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.common import quietly

LONG = "log_real_household_disposable_income_per_equivalent_adult"


def many_groups(n_groups, n_periods=12):
    rng, n_units = np.random.default_rng(0), 2 * n_groups + 20
    groups = np.append(np.arange(n_groups), rng.integers(n_groups, size=n_groups + 20))
    unit = np.repeat(np.arange(n_units), n_periods)
    x, w, noise = rng.normal(size=(3, len(unit)))
    level, slope = rng.normal(size=(2, n_groups))[:, groups[unit]]
    columns = {
        "id": [f"Metropolitan statistical area number {i}" for i in unit],
        "year": np.tile(2001 + np.arange(n_periods), n_units),
        "kind": groups[unit],
        LONG: x,
        "w": w,
        "y": 3 * level + slope * x + w + noise,
    }
    return pd.DataFrame(columns)


@cache
def known_groups(n_groups, paths=False):
    bar = "0 + C(year)" if paths else f"1 + {LONG}"
    formula, data = f"y ~ w + {LONG} + ({bar} | id)", many_groups(n_groups)
    with quietly():
        return gp.GFE.from_formula(formula, data, time="year").fit(groups="kind")
