"""GRE against flexmix, and against the paper's algorithm in NumPy."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import grouppanel as gp
from grouppanel.gre.solver.eamp import Objective
from grouppanel.grouping.labels import match_groups
from tests.benchmarks.harness import Comparison, run_r, timed
from tests.gre import twins


def _count_iterations(fit):
    """Return the steps that `fit` takes, over all its starts, with the groups free."""
    steps, maximise = [], Objective.maximise

    def counting(objective, start, labels, stage, **how):
        found = maximise(objective, start, labels, stage, **how)
        if found.n_groups > 1 and not how.get("known"):
            steps.append(len(found.trace) - 1)
        return found

    with mock.patch.object(Objective, "maximise", counting):
        fit()
    return sum(steps)


def random_coefficients():
    """Our whole default fit is charged to its iterations; flexmix's set-up is not."""
    panel = gp.datasets.simulate_grouped_effects(1000, 10)

    def fit():
        return gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(3)

    seconds, res = timed(fit)
    iterations = _count_iterations(fit)
    start = pd.qcut(panel.groupby("id")["y"].transform("mean"), 3, labels=False)
    with tempfile.TemporaryDirectory() as folder:
        panel.assign(start=start).to_csv(Path(folder) / "panel.csv", index=False)
        script = Path(__file__).with_name("gre_flexmix.R")
        peer = run_r(script, Path(folder) / "panel.csv", 4)
    ours, theirs = res.groups.to_numpy(), np.array(peer["groups"])
    same = np.mean(match_groups(theirs, ours, 3)[theirs] == ours)
    return [
        Comparison(
            "GRE, 1,000 units x 10, three groups, two random terms: an iteration",
            "flexmix (FLXMRlmm)",
            seconds / iterations,
            peer["seconds"],
            3000,
            bool(same > 0.98),
            f"{same:.1%} of units in the same group; our whole fit takes "
            f"{seconds:.3f} s for {iterations} iterations",
        )
    ]


def _twin_starts(y, X, n_groups, n_starts):
    """Return the best log-likelihood of plain EAMP, with our search's stopping rule."""
    rng, best = np.random.default_rng(0), -np.inf
    theta = np.linalg.lstsq(X, y.mean(axis=0))[0]
    floor = 1e-3 * np.diff(y).var() / 2
    for _ in range(n_starts):
        sizes = y[rng.choice(len(y), n_groups, replace=False)].std(axis=1)
        state = twins.Earnings(
            theta,
            rng.uniform(0.2, 0.98, n_groups),
            *(sizes * rng.uniform(0.2, 1, (2, n_groups))),
        )
        last = -np.inf
        for _ in range(2000):
            state, llf = twins.earnings_iteration(y, X, state, floor)
            if llf - last < 1e-6 * len(y):
                break
            last = llf
        best = max(best, llf)
    return best


def earnings_dynamics():
    panel = gp.datasets.simulate_earnings(604, 10)

    def fit():
        return gp.GRE.from_formula(
            "y ~ time + (0 + C(time) | id)",
            panel,
            time="time",
            cov="ar1",
            mean="zero",
            variance="group",
        ).fit(21, n_starts=20)

    seconds, res = timed(fit)
    y, X = panel["y"].to_numpy().reshape(604, 10), np.vander(np.arange(10.0), 2, True)
    peer, llf = timed(lambda: _twin_starts(y, X, 21, 20), repeat=1, warm_up=False)
    ours = twins.Earnings(res.params.to_numpy(), *res.group_prior.to_numpy().T)
    gap = abs(twins.earnings_iteration(y, X, ours)[1] - res.llf)
    return [
        Comparison(
            "GRE AR(1), 604 units x 10, 21 groups, 20 starts to convergence",
            "plain EAMP in NumPy",
            seconds,
            peer,
            30,
            bool(gap < 1e-6 and res.llf > llf - 0.01 * len(y)),
            f"best log-likelihoods {res.llf:.1f} (ours) and {llf:.1f}; at our "
            f"estimate the two differ by {gap:.0e}",
        )
    ]


JOBS = [random_coefficients, earnings_dynamics]
