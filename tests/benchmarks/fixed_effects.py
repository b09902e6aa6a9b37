"""Fixed effects beside pyfixest."""

import warnings

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.benchmarks.harness import Comparison, PeerMissing, timed

FORMULA = "y ~ x1 + x2 + x3 + TimeEffects + (1 | id)"
N_LEVELS = 10_000


def simulate(n_units, n_periods, family):
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(n_units * n_periods), n_periods)
    effect = 0.5 * rng.normal(size=n_units)[unit]
    x1, x2, x3 = rng.normal(size=(3, len(unit))) + effect
    index = 0.3 * x1 - 0.2 * x2 + 0.1 * x3 + effect
    index += 0.2 * rng.normal(size=n_periods)[t]
    y = rng.normal(index) if family == "gaussian" else 1.0 * rng.poisson(np.exp(index))
    level = rng.integers(N_LEVELS, size=len(unit))
    columns = {"id": unit, "t": t, "level": level, "y": y}
    return pd.DataFrame(columns | {"x1": x1, "x2": x2, "x3": x3})


def _beside_pyfixest(family, n_units, n_periods, absorb=None, target=None):
    try:
        import pyfixest
    except ImportError as error:
        raise PeerMissing("pyfixest") from error
    data = simulate(n_units, n_periods, family)
    estimator = pyfixest.feols if family == "gaussian" else pyfixest.fepois
    formula = "y ~ x1 + x2 + x3 | id + t" + (f" + {absorb}" if absorb else "")

    def theirs():
        found = estimator(formula, data, vcov={"CRV1": "id"})
        return found.coef(), found.se()

    def ours():
        model = gp.GFE.from_formula(
            FORMULA, data, time="t", family=family, absorb=absorb
        )
        found = model.fit(method="fixed-effects")
        return found.params, found.bse

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (peer, (coef, se)), (seconds, (params, bse)) = (
            timed(job, repeat=3) for job in (theirs, ours)
        )
    gap = ((params - coef) / se).abs().max()
    of_errors = (bse / se - 1).abs().max()
    job = f"Fixed effects, {family}, {n_units:,} units x {n_periods}"
    return Comparison(
        job + (f", {N_LEVELS:,} absorbed levels" if absorb else ""),
        "pyfixest",
        seconds,
        peer,
        target,
        # In some runs pyfixest leaves a term's levels out of its small-sample factor.
        bool(gap < 1e-3 and of_errors < (1e-2 if absorb else 1e-3)),
        f"estimates within {gap:.0e} errors, and errors within {of_errors:.0e}",
    )


def unit_and_period_effects():
    return [
        _beside_pyfixest(family, *shape, target=target)
        for shape, target in (((100_000, 10), 2), ((20_000, 50), None))
        for family in ("gaussian", "poisson")
    ]


def with_absorbed_levels():
    families = "gaussian", "poisson"
    return [_beside_pyfixest(family, 100_000, 10, "level") for family in families]


JOBS = [unit_and_period_effects, with_absorbed_levels]
