"""REML with three regressors and three random coefficients, beside its peers."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.benchmarks.harness import Comparison, PeerMissing, run_r, timed

FIXED, VARYING = "y ~ x1 + x2 + x3", "1 + x1 + x2"
FORMULA = f"{FIXED} + ({VARYING} | id)"
PERIODS = 10


def simulate(n_units):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(n_units), PERIODS)
    x1, x2, x3, noise = rng.normal(size=(4, len(unit)))
    cov = [[1.0, 0.2, 0.1], [0.2, 0.5, -0.1], [0.1, -0.1, 0.3]]
    a, b1, b2 = rng.multivariate_normal([1.0, 0.5, 0.02], cov, n_units)[unit].T
    y = a + b1 * x1 + b2 * x2 + 0.01 * x3 + noise
    return pd.DataFrame({"id": unit, "y": y, "x1": x1, "x2": x2, "x3": x3})


def fit(data):
    return gp.MixedCoefREML.from_formula(FORMULA, data).fit()


def with_errors(res):
    """Return the result once it has its errors, which it finds on first use."""
    assert len(res.bse)
    return res


def same_likelihood(ours, theirs):
    """Ours may be the higher: the peers stop earlier."""
    return bool(-1e-4 < ours - theirs < 1e-2), f"log-likelihood {ours - theirs:+.1e}"


def against_mixedlm_rs():
    try:
        import mixedlm_rs
    except ImportError as error:
        raise PeerMissing("mixedlm-rs") from error
    data = simulate(100_000)
    peer, theirs = timed(
        lambda: mixedlm_rs.MixedLM.from_formula(
            FIXED, data, re_formula=VARYING, groups=data["id"]
        ).fit()
    )
    alone, res = timed(lambda: with_errors(fit(data)))
    summarised, _ = timed(lambda: str(fit(data).summary()))
    check = same_likelihood(res.llf, theirs.llf)
    job, name = "REML, 100,000 units x 10", "mixedlm-rs"
    return [
        Comparison(job, name, alone, peer, 10, *check),
        Comparison(
            f"{job}, with Kenward-Roger summary", name, summarised, peer, 1, *check
        ),
    ]


def against_lme4_and_pbkrtest():
    data = simulate(10_000)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.csv"
        data.to_csv(path, index=False)
        r = run_r(Path(__file__).with_suffix(".R"), path, FORMULA)
    fit_seconds, res = timed(lambda: fit(data))
    untested = [fit(data) for _ in range(6)]  # a result keeps what it has computed
    test_seconds, test = timed(lambda: untested.pop().f_test("x2 = x3 = 0"))
    gap = max(abs(test.fvalue / r["f"] - 1), abs(test.df_denom / r["df"] - 1))
    return [
        Comparison(
            "REML, 10,000 units x 10",
            "lme4",
            fit_seconds,
            r["fit_seconds"],
            100,
            *same_likelihood(res.llf, r["llf"]),
        ),
        Comparison(
            "Kenward-Roger F test, 10,000 units x 10",
            "pbkrtest",
            test_seconds,
            r["test_seconds"],
            100,
            bool(gap < 1e-3),
            f"F and its df within {gap:.0e}",
        ),
    ]


def against_statsmodels():
    from statsmodels.formula.api import mixedlm

    data = simulate(10_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer, theirs = timed(
            lambda: mixedlm(FIXED, data, re_formula=VARYING, groups=data["id"]).fit(),
            repeat=1,
            warm_up=False,
        )
    ours, res = timed(lambda: fit(data))
    check = same_likelihood(res.llf, theirs.llf)
    return [
        Comparison("REML, 10,000 units x 10", "statsmodels", ours, peer, None, *check)
    ]


JOBS = [against_mixedlm_rs, against_lme4_and_pbkrtest, against_statsmodels]
