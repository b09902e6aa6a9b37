"""The Gibbs sampler beside its NumPy twin, and the time of a default fit."""

import numpy as np

import grouppanel as gp
from grouppanel.quasibayes.solver.chains import Chain
from grouppanel.quasibayes.solver.priors import QUADRATIC_SD
from tests.benchmarks.harness import Comparison, timed
from tests.quasibayes import parts, twins

TWIN_SWEEPS, OUR_SWEEPS, COMPARED_SWEEPS = 1_000, 20_000, 100


def gibbs():
    data = gp.datasets.simulate_grouped_slopes()
    fit_seconds, results = timed(
        lambda: gp.QuasiBayesGrouped.from_formula(parts.SLOPES, data).fit(n_groups=3)
    )
    sampler = parts.sampler_of(results)
    start, rate = parts.start_and_rate(sampler)
    products, prior = parts.working_products(results), np.eye(2) / QUADRATIC_SD**2

    def our_sweeps():
        chain = Chain(sampler, start, rate, np.random.default_rng(0))
        return chain.sample(OUR_SWEEPS).effects

    def twin_sweeps():
        settings = rate, prior, 1.0, start.effects, TWIN_SWEEPS
        return twins.gibbs(*products, *settings, np.random.default_rng(0))[0]

    (ours, found), (peer, expected) = timed(our_sweeps), timed(twin_sweeps)
    gap = np.abs(found[:COMPARED_SWEEPS] - expected[:COMPARED_SWEEPS]).max()
    return [
        Comparison(
            f"Gibbs, 100 units x 10, three groups: {TWIN_SWEEPS:,} sweeps",
            "NumPy twin",
            ours * TWIN_SWEEPS / OUR_SWEEPS,
            peer,
            30,
            bool(gap < 1e-8),
            f"draws within {gap:.0e}; default calibrated fit: {fit_seconds:.2f} s",
        )
    ]


JOBS = [gibbs]
