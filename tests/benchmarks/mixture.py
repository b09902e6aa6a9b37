"""Mixtures against flexmix: ten starts each, and errors on our side only."""

import warnings
from pathlib import Path

import grouppanel as gp
from tests.benchmarks.harness import Comparison, run_r, timed


def _against_flexmix(job, name, formula, n_groups, **assumed):
    panel = gp.datasets.load(name)

    def fit():
        res = gp.GFE.from_formula(formula, panel, **assumed).fit(n_groups, n_starts=10)
        return res.llf, res.bse

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Far from fixed effects")
        seconds, (llf, _) = timed(fit)
    peer = run_r(Path(__file__).with_name("mixture_flexmix.R"), name)
    gain = llf - peer["llf"]
    check = f"log-likelihood {gain:+.1e}"
    agrees = bool(-1e-6 < gain < 1e-4 * abs(llf))
    return [Comparison(job, "flexmix", seconds, peer["seconds"], 100, agrees, check)]


def gaussian():
    return _against_flexmix(
        "Mixture, wages, three groups, two membership terms",
        "wages",
        "lwage ~ union + exper + (1 + union | nr)",
        3,
        membership="educ + black",
    )


def poisson():
    return _against_flexmix(
        "Poisson mixture, murders, two groups, one membership term",
        "murders",
        "murders ~ perc2029 + (1 | countyid)",
        2,
        membership="unit_mean(np.log(popul))",
        family="poisson",
        exposure="popul",
    )


JOBS = [gaussian, poisson]
