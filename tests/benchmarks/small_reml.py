"""REML on small panels beside glmm."""

import numpy as np

import grouppanel as gp
from tests.benchmarks.harness import Comparison, PeerMissing, timed
from tests.benchmarks.mixed import FIXED, same_likelihood, simulate, with_errors
from tests.mixed.panels import sleepstudy


def _against_glmm(job, formula, data, target):
    try:
        import glmm
    except ImportError as error:
        raise PeerMissing("glmm") from error

    def fit():
        return with_errors(gp.MixedCoefREML.from_formula(formula, data).fit())

    peer, theirs = timed(lambda: glmm.fit(data, formula), repeat=51)
    ours, res = timed(fit, repeat=51)
    agrees, check = same_likelihood(res.llf, theirs.loglik)
    # glmm's errors lack Kenward and Roger's adjustment.
    gap = np.abs(res.bse.to_numpy() / theirs.se - 1).max()
    check += f", errors within {gap:.0e}"
    return Comparison(job, "glmm", ours, peer, target, agrees and gap < 1e-2, check)


def small_panels_against_glmm():
    sleep = "Reaction ~ Days + (1 + Days | Subject)"
    slopes = f"{FIXED} + (1 + x1 | id)"
    return [
        _against_glmm("REML, sleepstudy", sleep, sleepstudy(), 0.33),
        _against_glmm("REML, 500 units x 10", slopes, simulate(500), 3),
    ]


JOBS = [small_panels_against_glmm]
