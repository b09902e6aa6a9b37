"""A one-group GRE logit beside glmm."""

from functools import partial

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.benchmarks.harness import Comparison, PeerMissing, timed

PERIODS = 10
SIZES = 500, 2_000, 10_000
# The bar, and the quadrature points a dimension of the reference.
BARS = {"1": 61, "1 + x1": 21}
# In standard errors. A fit this near the reference is as accurate as any other.
NEAR_ENOUGH = 1e-3
MOST_NAGQ = 25


def simulate(n_units, has_slope):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(n_units), PERIODS)
    x1, x2 = rng.normal(size=(2, len(unit)))
    cov = [[1.0, 0.2], [0.2, 0.5]]
    level, slope = rng.multivariate_normal([-0.3, 0.8], cov, n_units)[unit].T
    index = level + (slope if has_slope else 0.8) * x1 - 0.5 * x2
    y = index + rng.logistic(size=len(unit)) > 0
    return pd.DataFrame({"id": unit, "y": y.astype(float), "x1": x1, "x2": x2})


def fit(formula, data, **options):
    model = gp.GRE.from_formula(formula, data, family="logit", correlated=False)
    return model.fit(n_groups=1, **options)


def logit_against_glmm(n_units, bar):
    """Time glmm with the fewest nodes that are as accurate as our default."""
    try:
        import glmm
    except ImportError as error:
        raise PeerMissing("glmm") from error
    data, formula = simulate(n_units, "x1" in bar), f"y ~ x1 + x2 + ({bar} | id)"

    def our_estimates():
        results = fit(formula, data)
        return results.params.to_numpy(), results.bse.to_numpy()

    ours, (params, bse) = timed(our_estimates)
    reference = fit(formula, data, n_points=BARS[bar]).params.to_numpy()
    our_distance = np.abs((params - reference) / bse).max()
    for nagq in range(1, MOST_NAGQ + 1, 2):
        peer_fit = partial(
            glmm.fit, data, formula, "binomial", nagq=nagq, anova_test="Wald"
        )
        peer, theirs = timed(peer_fit, repeat=1, warm_up=False)
        distance = np.abs((theirs.beta - reference) / bse).max()
        if distance <= max(our_distance, NEAR_ENOUGH):
            break
    if peer < 2:
        peer, _ = timed(peer_fit, warm_up=False)
    return Comparison(
        f"GRE logit, one group, ({bar} | id), {n_units:,} units x {PERIODS}",
        f"glmm, nagq={nagq}",
        ours,
        peer,
        3,
        bool(max(our_distance, distance) <= NEAR_ENOUGH),
        f"from {BARS[bar]} points, in errors: ours {our_distance:.0e}, "
        f"glmm's {distance:.0e}",
    )


def against_glmm():
    return [logit_against_glmm(n_units, bar) for bar in BARS for n_units in SIZES]


JOBS = [against_glmm]
