"""The default of `WorkerFirmGFE` against the truth, on both sides of its switch.

Usage: python -m tests.replications.worker_firm_default [replications]
"""

import contextlib
import math
import sys
import warnings
from unittest.mock import patch

import pandas as pd

import grouppanel as gp
from grouppanel.workerfirm.solver import choice
from tests.workerfirm.markets import SLOPE, market, model, truth

KINDS = {
    "plain": {},
    "similar": {"similarity": 0.6},
    "sorted": {"sorting": 0.7, "similarity": 0.6},
    "uneven": {"size_spread": 1.2, "heteroskedastic": True},
    "serial": {"serial": 0.6, "gaps": 0.15},
    "matches": {"match_share": 0.3},
}
# The kind, firms, workers a firm, periods, and the share who move each year.
DESIGNS = [
    ("plain", 300, 15, 5, 0.1),
    ("similar", 300, 15, 5, 0.1),
    ("uneven", 300, 15, 5, 0.1),
    ("serial", 300, 15, 5, 0.1),
    ("matches", 300, 8, 8, 0.1),
    ("sorted", 60, 60, 3, 0.05),
    ("plain", 400, 10, 2, 0.25),
    ("similar", 400, 10, 2, 0.25),
    ("plain", 400, 10, 2, 0.15),
    ("similar", 400, 10, 2, 0.15),
    ("uneven", 400, 10, 2, 0.1),
    ("plain", 400, 10, 2, 0.1),
    ("similar", 400, 10, 2, 0.1),
    ("plain", 400, 5, 4, 0.04),
]
OTHER_PARTS = ["cov", "var_worker", "var_resid"]


def misses(res, data):
    """Return the errors in percent on these rows; for cov, in percent of var_firm."""
    true = truth(data)
    scale = true.where(true.index != "cov", true["var_firm"])
    return 100 * (res.decomposition - true) / scale


def covers(res):
    low, high = res.conf_int().loc["x"]
    return low < SLOPE < high


def replicate(kind, *shape, seed):
    data = market(*shape, **KINDS[kind], seed=seed)
    built = model(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default = built.fit(n_jobs=1)
    with patch.object(choice, "LEAST_SHARE", math.inf):
        groups = (
            default if default.decomposition_method == "groups" else built.fit(n_jobs=1)
        )
    two_step = built.fit(method="two-step", n_jobs=1)
    found = {"groups": misses(groups, data), "two-step": misses(two_step, data)}
    with contextlib.suppress(gp.PanelDataError):  # too few movers
        res = built.fit(method="leave-out", n_jobs=1)
        found["leave-out"] = misses(res, data.loc[res.resid.index])
    with contextlib.suppress(gp.PanelDataError):
        found["jackknife"] = misses(
            built.fit(bias_correction="jackknife", n_jobs=1), data
        )
    return {
        # The default's decomposition is one of those, on the same rows.
        **found[default.decomposition_method],
        **{name: errors["var_firm"] for name, errors in found.items()},
        "left out": default.decomposition_method == "leave-out",
        "warned": bool(caught),
        "covers": covers(default),
        "two-step covers": covers(two_step),
    }


def print_table(header, rows):
    print(f"| Design | {' | '.join(header)} |\n|---{'|--:' * len(header)}|")
    for (kind, firms, size, periods, mobility), cells in rows.items():
        design = f"{kind}, {firms} × {size} × {periods}, {mobility:.0%}"  # noqa: RUF001
        print(f"| {design} | {' | '.join(cells)} |")
    print()


def main(n_replications=50):
    warnings.simplefilter("ignore", gp.PanelWarning)
    firm, rest = {}, {}
    for design in DESIGNS:
        draws = pd.DataFrame(replicate(*design, seed=s) for s in range(n_replications))
        mean, sd = draws.mean(), draws.std()
        miss = {name: f"{round(mean[name])} ({sd[name]:.0f})" for name in draws}
        share = {name: f"{mean[name]:.0%}" for name in draws}
        estimators = ["var_firm", "leave-out", "groups", "two-step", "jackknife"]
        firm[design] = [*map(miss.get, estimators), share["left out"], share["warned"]]
        rest[design] = [
            *map(miss.get, OTHER_PARTS),
            share["covers"],
            share["two-step covers"],
        ]
    print(f"Mean error (and deviation) in percent, in {n_replications} replications\n")
    estimators = ["Default", "Leave-out", "Groups", "Two-step", "Jackknife"]
    print_table([*estimators, "Default leaves out", "Warns"], firm)
    print_table([*OTHER_PARTS, "Default covers", "Two-step covers"], rest)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
