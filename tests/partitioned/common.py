"""A small awkward panel, ways to cut it up, and a comparison of two results."""

import difflib
import re
import warnings
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import grouppanel as gp

NOTE = (
    "Fitted from a Dask frame. The result holds no rows, only each unit's means and "
    "cross-products."
)


def simulate(n_units=60, n_periods=15, seed=0):
    """Return a dynamic panel with three groups, gaps and missing values."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(n_units), n_periods)
    period = np.tile(np.arange(n_periods), n_units)
    group, level = unit % 3, rng.normal(size=n_units)[unit]
    x, z, shock, noise = rng.normal(size=(4, len(unit)))
    x = x + 0.5 * level + 0.7 * z + 0.3 * shock
    y = 3.0 * group + 0.4 * level + (0.5 + group) * x + 0.05 * period + noise + shock
    for t in range(1, n_periods):
        y[period == t] += 0.3 * y[period == t - 1]
    data = pd.DataFrame(
        {
            "id": 7 * unit + 3,
            "year": 1990 + period,
            "y": y,
            "x": x,
            "z": z,
            "u": rng.normal(size=len(unit)),
            "size": rng.lognormal(size=len(unit)),
            "treated": (rng.random(len(unit)) < 0.3 * group).astype(int),
            "sector": rng.choice(["mining", "farms", "trade"], len(unit)),
            "state": [f"s{u // 2}" for u in unit],
            "school": rng.normal(size=n_units)[unit] + group,
            "sampled": rng.uniform(1, 3, n_units)[unit],
            "kind": group,
        }
    )
    data.loc[data["year"] == 2004, "sector"] = "banks"  # first by name, last in time
    data["y_before"] = data.groupby("id")["y"].shift()
    data.loc[rng.random(len(data)) < 0.02, "x"] = np.nan
    is_kept = (rng.random(len(data)) > 0.05) & (period < 4 + unit)
    return data[is_kept].reset_index(drop=True)


ORDERS = {
    "by unit": lambda data: data,
    "by period": lambda data: data.sort_values("year", kind="stable"),
    "shuffled": lambda data: data.sample(frac=1, random_state=1),
}


def split(data, n_partitions=3):
    """Return a Dask frame of these rows, in this order and with these dtypes."""
    edges = np.linspace(0, len(data), n_partitions + 1).astype(int)
    parts = [data.iloc[a:b] for a, b in pairwise(edges)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(part) for part in parts], data.iloc[:0])


def with_warnings(function):
    """Return what a function returns, or its error; and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gp.PanelWarning)
        try:
            outcome = function()
        except gp.PanelDataError as error:
            outcome = str(error)
    ours = [each for each in caught if issubclass(each.category, gp.PanelWarning)]
    return outcome, sorted(str(each.message) for each in ours)


def assert_close(found, expected, name=""):
    if hasattr(found, "compute"):
        found = found.compute()
    if isinstance(expected, pd.Series | pd.DataFrame):
        assert list(found.index) == list(expected.index), name
        assert list(pd.DataFrame(found).columns) == list(pd.DataFrame(expected)), name
    found, expected = (np.asarray(v, dtype=float) for v in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7, err_msg=name)


_ESTIMATES = """params bse pvalues nobs n_units llf aic bic unit_params unit_bse cov_re
cov_re_bse scale df_denom groups group_params group_bse group_probs membership_params
params_uncorrected first_stage_f ssr moments selection fittedvalues resid""".split()  # noqa: SIM905


def assert_same_fit(found, expected, but=()):
    for name in (name for name in _ESTIMATES if name not in but):
        try:
            wanted = getattr(expected, name)
        except (AttributeError, gp.PanelDataError):
            continue
        if wanted is not None:
            assert_close(getattr(found, name), wanted, name)
    assert_close(found.conf_int(), expected.conf_int(), "conf_int")
    differences = difflib.ndiff(_words(expected), _words(found))
    added = [line for line in differences if line[0] in "+-"]
    assert sorted(added) == sorted(f"+ {word}" for word in NOTE.split()), added


def _words(results):
    """Return a summary's words in LaTeX, where no table makes way for a note."""
    latex = results.summary().as_latex()
    return re.sub(r"\\footnotesize|\\smallskip|[{}]", " ", latex).split()
