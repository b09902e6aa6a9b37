"""Print how a mixture's group intervals cover, and the size of `n_groups_test`."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import grouppanel as gp

FORMULA = "y ~ x + (1 + x | id)"
EFFECTS, LOG_ODDS = np.array([[0.0, 1.2], [0.8, 0.5]]), 0.8


def two_types(rng, n=300, t=6, gap=1.0, spread=0.0, family="gaussian", noise=None):
    """Return a panel whose second group is likelier with a high z."""
    z = rng.normal(size=n)
    second = rng.random(n) < expit(LOG_ODDS * z)
    level, slope = (EFFECTS[0] + gap * np.outer(second, EFFECTS[1] - EFFECTS[0])).T
    level += spread * rng.normal(size=n)
    unit, time = np.indices((n, t)).reshape(2, -1)
    x = rng.normal(size=n * t) * (0.5 if family == "poisson" else 1.0)
    index = level[unit] + slope[unit] * x
    if family == "poisson":
        y = rng.poisson(np.exp(index))
    else:
        y = index + (rng.normal(size=n * t) if noise is None else noise(rng, x, unit))
    return pd.DataFrame({"id": unit, "t": time, "y": y, "x": x, "z": z[unit]})


def uneven(rng, x, unit):
    """Return heavy-tailed errors, whose size differs by unit and rises with x."""
    sizes = np.exp(0.3 * rng.normal(size=unit.max() + 1))[unit] * (0.5 + 0.5 * abs(x))
    return sizes * rng.standard_t(5, len(x))


def skewed(rng, x, unit):
    return (rng.chisquare(4, len(x)) - 4) / 8**0.5


# The panel's options; the class, its options and those of its fit.
INTERVALS = {
    "Joint GFE": ({}, "GFE", {}, {"method": "joint", "n_starts": 2}),
    "GFE mixture": ({}, "GFE", {"membership": "z"}, {}),
    "GFE mixture, 100 units": ({"n": 100}, "GFE", {"membership": "z"}, {}),
    "GFE mixture, Poisson": (
        {"family": "poisson", "n": 200},
        "GFE",
        {"membership": "z", "family": "poisson"},
        {"n_starts": 3},
    ),
    "GRE mixture": (
        {"spread": 0.3, "t": 10},
        "GRE",
        {"membership": "z"},
        {"n_starts": 4},
    ),
}
# The panel's options, and the number of groups that is tested against one fewer.
NULLS = {
    "One group": ({"gap": 0.0}, 2),
    "One group, uneven errors": ({"gap": 0.0, "noise": uneven}, 2),
    "One group, skewed errors": ({"gap": 0.0, "noise": skewed}, 2),
    "Two groups": ({}, 3),
    "Two groups, against one (power)": ({"gap": 0.6}, 2),
}


def covers(name, seed):
    design, estimator, assumed, options = INTERVALS[name]
    data = two_types(np.random.default_rng([13, seed]), **design)
    warnings.simplefilter("ignore", gp.PanelWarning)
    model = getattr(gp, estimator).from_formula(FORMULA, data, **assumed)
    res = model.fit(2, n_jobs=1, **options)
    if res.n_groups < 2:
        return {"Groups' coefficients": 0.0, "Membership": 0.0}
    low, high = res.group_conf_int().to_numpy().T
    found = {
        "Groups' coefficients": np.mean((low < EFFECTS.flat) & (high > EFFECTS.flat))
    }
    if "membership" in assumed:
        error = abs(res.membership_params.z[1] - LOG_ODDS)
        found["Membership"] = error < 1.96 * res.membership_bse.z[1]
    return found


def rejects(name, seed):
    design, n_groups = NULLS[name]
    data = two_types(np.random.default_rng([14, seed]), n=100, **design)
    warnings.simplefilter("ignore", gp.PanelWarning)
    model = gp.GFE.from_formula(FORMULA, data)
    res = model.fit(n_groups, method="mixture", n_starts=3, n_jobs=1)
    if res.n_groups < n_groups:
        return {"Rejects at 5%": False}
    return {"Rejects at 5%": res.n_groups_test(19, seed=seed, n_jobs=1).pvalue <= 0.05}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    for judge, cases in (covers, INTERVALS), (rejects, NULLS):
        rows = {}
        for name in cases:
            tasks = (delayed(judge)(name, seed) for seed in range(given.replications))
            rows[name] = pd.DataFrame(Parallel(given.jobs)(tasks)).astype(float).mean()
        print((100 * pd.DataFrame(rows).T).round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
