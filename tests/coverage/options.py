"""Print how intervals cover under weights, clusters, levels, instruments and counts.

python -m tests.coverage.options [--replications 400] [--only DESIGN ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import grouppanel as gp

SLOPE = 0.5
LEVELS, SLOPES = "y ~ x + (1 | id)", "y ~ x + (1 + x | id)"


def panel(rng, n=200, t=6):
    """Return units of two kinds, with a regressor that their effects depend on."""
    unit, time = np.indices((n, t)).reshape(2, -1)
    effect = (rng.integers(2, size=n) - 0.5 + 0.3 * rng.normal(size=n))[unit]
    x = 0.5 * effect + rng.normal(size=n * t)
    columns = {"id": unit, "t": time, "x": x, "index": effect + SLOPE * x}
    return pd.DataFrame(columns).assign(e=rng.normal(size=n * t))


def oversampled(rng):
    """Units with steep slopes are four times as likely to be in the sample."""
    data = panel(rng, 480)
    steep = rng.normal(size=480)
    chance = np.where(steep > 0, 0.8, 0.2)
    data["y"] = data["index"] + 0.4 * steep[data.id] * data.x + data.e
    data = data.assign(weight=1 / chance[data.id])
    return (
        data[(rng.random(480) < chance)[data.id]],
        SLOPES,
        {"unit_weights": "weight"},
        {},
    )


def cell_means(rng):
    data = panel(rng).assign(size=lambda d: np.exp(rng.normal(size=len(d))))
    data["y"] = data["index"] + data.e / np.sqrt(data["size"])
    return data, LEVELS, {"weights": "size"}, {}


def _in_states(rng, sizes):
    state = np.repeat(np.arange(len(sizes)), sizes)
    data = panel(rng, len(state)).assign(state=lambda d: state[d.id])
    policy, shock = rng.normal(size=(2, len(sizes), 6))[:, data.state, data.t]
    return data.assign(
        x=data.x + policy, y=data["index"] + SLOPE * policy + shock + data.e
    )


def fifty_states(rng):
    return _in_states(rng, np.full(50, 4)), LEVELS, {}, {"cluster": "state"}


def eight_states(rng):
    data = _in_states(rng, [4, 6, 8, 10, 14, 20, 30, 48])
    return data, LEVELS, {}, {"cluster": "state", "cov_type": "cr2"}


def two_way(rng):
    data = panel(rng, 60, 40)
    loading, (policy, shock) = rng.normal(size=60)[data.id], rng.normal(size=(2, 40))
    data["x"] += loading * policy[data.t]
    data["y"] = data["index"] + loading * (SLOPE * policy + shock)[data.t] + data.e
    return data, LEVELS, {}, {"cluster": ["id", "t"]}


def absorbed(rng):
    data = panel(rng).assign(job=lambda d: rng.integers(30, size=len(d)))
    premium = rng.normal(size=30)[data.job]
    data = data.assign(x=data.x + premium, y=data["index"] + 2 * premium + data.e)
    return data, LEVELS, {"absorb": "job"}, {}


def instrumented(rng):
    data = panel(rng).assign(z=lambda d: rng.normal(size=len(d)))
    push = 0.6 * data.z + 0.8 * data.e
    data = data.assign(x=data.x + push, y=data["index"] + SLOPE * push + data.e)
    return data, LEVELS, {"instruments": "z"}, {}


def trials(rng):
    data = panel(rng).assign(n=lambda d: rng.integers(1, 6, len(d)))
    data["y"] = rng.binomial(data.n, 1 / (1 + np.exp(-data["index"])))
    return data, LEVELS, {"family": "logit", "trials": "n"}, {}


def negbin(rng):
    data = panel(rng)
    data["y"] = rng.poisson(np.exp(1 + data["index"]) * rng.gamma(2, 0.5, len(data)))
    return data, LEVELS, {"family": "negbin"}, {}


EVERY = ["MixedCoefREML", "GFE", "GRE", "QuasiBayesGrouped"]
DESIGNS = {
    oversampled: EVERY,
    cell_means: EVERY,
    fifty_states: EVERY,
    eight_states: EVERY[:2],
    two_way: EVERY[:2],
    absorbed: EVERY[:3],
    instrumented: ["GFE"],
    trials: EVERY[1:3],
    negbin: EVERY[1:3],
}


def covers(design, estimator, seed):
    """Say whether a class's default interval holds the slope."""
    data, formula, assumed, options = design(np.random.default_rng(seed))
    if estimator == "MixedCoefREML":
        assumed |= {"correlated": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.PanelWarning)
        model = getattr(gp, estimator).from_formula(formula, data, time="t", **assumed)
        low, high = model.fit(n_jobs=1, **options).conf_int().loc["x"]
    return low <= SLOPE <= high


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument(
        "--only", nargs="+", default=[each.__name__ for each in DESIGNS]
    )
    parser.add_argument("--classes", nargs="+", default=EVERY)
    given = parser.parse_args()
    for design, estimators in DESIGNS.items():
        for estimator in estimators:
            if design.__name__ in given.only and estimator in given.classes:
                seeds = range(given.replications)
                found = Parallel(-1)(
                    delayed(covers)(design, estimator, s) for s in seeds
                )
                print(
                    f"{design.__name__}, {estimator}: {np.mean(found):.1%}", flush=True
                )


if __name__ == "__main__":
    main()
