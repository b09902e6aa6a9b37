"""The fits that are saved in each format version.

A case's name, and its likelihood, belong to files that exist: add, but do not change.
"""

from typing import NamedTuple

import dask.dataframe as dd
import numpy as np

import grouppanel as gp
from tests.common import (
    FORMULA,
    ComplementaryLogLog,
    LogisticErrors,
    fit,
    panel_of_every_outcome,
)


class OwnNames(LogisticErrors):
    def effect_names(self, data):
        return [f"own_{name}" for name in data.z_names]


def _outcome_stage(data, effects, common):
    fitted = effects[data.unit, 0] + common[0] * data["x"]
    return -data.sum_by_unit((data.y - fitted) ** 2)


def _visits_stage(data, effects, common):
    outcome = effects[data.unit, 0] + common[0] * data["x"]
    fitted = effects[data.unit, 1] + common[1] * outcome
    return -data.sum_by_unit((data["visits"] - fitted) ** 2)


class TwoStages:
    """A regression on the fitted values of another."""

    columns = ("x", "visits")
    effect_names, common_names = ("level", "need"), ("slope", "response")
    stages = (
        (["level", "slope"], _outcome_stage),
        (["need", "response"], _visits_stage),
    )

    def loglike(self, data, effects, common):
        return _outcome_stage(data, effects, common)

    def mean(self, data, effects, common):
        return effects[data.unit, 0] + common[0] * data["x"]


class Case(NamedTuple):
    estimator: str
    formula: str
    assumed: dict  # the options of from_formula
    options: dict  # and of fit
    is_partitioned: bool = False

    @property
    def likelihood(self):
        family = self.assumed.get("family", self.assumed.get("loss"))
        return None if isinstance(family, str) else family

    def fit(self):
        """Return the result, and three rows to predict."""
        if self.estimator == "WorkerFirmGFE":
            jobs = gp.datasets.simulate_worker_firm(12, 8, 60)
            jobs["x"] = np.random.default_rng(0).normal(size=len(jobs))
            model = gp.WorkerFirmGFE.from_formula(
                self.formula, jobs, time="year", **self.assumed
            )
            return model.fit(**self.options), jobs[:3]
        data = _panel()
        frame = dd.from_pandas(data, 3) if self.is_partitioned else data
        res = fit(
            self.estimator,
            frame,
            self.formula,
            fit_options=self.options,
            **self.assumed,
        )
        return res, data[7:10]


def _panel():
    data = panel_of_every_outcome()
    is_high = data.kind == "high"
    return data.assign(
        high=data.y + 4 * data.w > 9.5,
        count=np.round(np.exp(data.y / 3)),
        far=50_000 + 1_000 * data.x,
        high_only=data.binary * is_high,
        stuck=data.x.where(is_high, 2.0),
        some_known=data.kind.where(data.id <= 10),
        # Without groups to find, a rate low enough to cover would dissolve them.
        ungrouped=data.y - 2.4 * is_high - data.x * (0.5 + is_high),
    )


def _cases_of(estimator):
    def case(formula, assumed=None, **options):
        return Case(estimator, formula, assumed or {}, options)

    return case


mixed, gfe, gre, quasibayes, worker_firm = map(
    _cases_of, ["MixedCoefREML", "GFE", "GRE", "QuasiBayesGrouped", "WorkerFirmGFE"]
)

PATHS = "y ~ lag(x) + (0 + C(year) | id)"
RICH = "y ~ center(x) + np.sqrt(w) + sector + TimeEffects + (1 + d || id)"
COUNTS, HIGH = "count ~ x + (1 | id)", "high ~ x + (1 | id)"
SQUARE = "y ~ x + I(x**2) + d + (1 + x | id)"
PRODUCT = "y ~ x * w + (1 | id)"
SLOPES = "y ~ x + (1 + x | id)"
WITHIN = "y ~ x + d + EntityEffects + (0 + x | id)"
FAR = "y ~ far + d + (1 + far | id)"
BINARY = "binary ~ x * d + (1 | id)"
VISITS = "visits ~ x + I(x**2) + (1 | id)"
SPELLS = "spell ~ x * d + (1 | id)"
WEALTH = "wealth ~ x + (1 | id)"
JOBS = "lwage ~ x + I(x**2) + TimeEffects + (1 | worker) + (1 | firm)"
LOGIT, PROBIT = {"family": "logit"}, {"family": "probit"}
POISSON, NORMAL = {"family": "poisson", "exposure": "w"}, {"prior": "normal"}
WEIBULL = {"family": "weibull", "event": "ended"}
PARETO = {"family": "pareto", "threshold": 2.0}
MEMBERSHIP = {"membership": "unit_mean(w)"}
RING = [(unit, (unit + 1) % 40 + 1) for unit in range(1, 41)]

CASES = {
    "mixed": mixed(RICH),
    "mixed-dask": mixed(f"{RICH} + poly(spell, 2)", {"weights": "w"})._replace(
        is_partitioned=True
    ),
    "gfe-dask": gfe("y ~ lag(y) + unit_mean(w) + (1 + x | id)")._replace(
        is_partitioned=True
    ),
    "mixed-correlated": mixed(FORMULA, {"correlated": True}),
    "mixed-unit": mixed(FORMULA, {"variance": "unit"}),
    "mixed-swamy": mixed(SLOPES, method="swamy"),
    "mixed-ml": mixed(SQUARE, method="ml"),
    "mixed-em": mixed(SLOPES, method="em"),
    "mixed-mg": mixed(SLOPES, method="mg"),
    "mixed-cluster": mixed(PRODUCT, cov_type="cluster"),
    "mixed-bootstrap": mixed(SLOPES, cov_type="bootstrap", n_boot=5),
    "mixed-satterthwaite": mixed(FAR, ddf="satterthwaite"),
    "mixed-entity-effects": mixed(WITHIN),
    "gfe": gfe(SQUARE, n_groups="auto", method="two-step"),
    "gfe-within": gfe("y ~ lag(y) + d + (1 | id)", n_groups="auto"),
    "gfe-within-logit": gfe(BINARY, LOGIT, n_groups="auto"),
    "gfe-fixed-effects": gfe(SQUARE, n_groups="auto", method="fixed-effects"),
    "gfe-fixed-t": gfe(PATHS, method="joint", cov_type="fixed-t"),
    "gfe-jackknife-errors": gfe(PRODUCT, bias_correction="jackknife"),
    "gfe-jackknife": gfe(HIGH, PROBIT, bias_correction="jackknife"),
    "gfe-joint": gfe(PATHS, method="joint"),
    "gfe-double": gfe("y ~ x + (1 | id)", method="double"),
    "gfe-bootstrap": gfe(FORMULA, {"moments": "y + w"}, cov_type="bootstrap", n_boot=5),
    "gfe-logit": gfe(BINARY, LOGIT),
    "gfe-probit": gfe(BINARY, PROBIT, iterate=2),
    "gfe-poisson": gfe(VISITS, POISSON),
    "gfe-robust": gfe(PRODUCT, cov_type="robust"),
    "gfe-nonrobust": gfe(FAR, cov_type="nonrobust", n_groups="bic", max_groups=3),
    "gfe-known": gfe(SQUARE, groups="kind"),
    "gfe-entity-effects": gfe(WITHIN, method="joint"),
    "gfe-infinite": gfe("high_only ~ x + (1 | id)", LOGIT, groups="kind"),
    "gfe-unidentified": gfe("y ~ stuck + d + (1 + stuck | id)", groups="kind"),
    "gfe-likelihood": gfe(BINARY, {"family": ComplementaryLogLog()}),
    "gfe-likelihood-names": gfe(PRODUCT, {"family": OwnNames()}),
    "gfe-likelihood-stages": gfe("y ~ (1 | id)", {"family": TwoStages()}),
    "gfe-mixture": gfe(SLOPES, MEMBERSHIP),
    "gfe-mixture-paths": gfe(PATHS, n_groups="auto", max_groups=3),
    "gfe-mixture-poisson": gfe(VISITS, POISSON, method="mixture"),
    "gfe-mixture-bootstrap": gfe(SLOPES, MEMBERSHIP, cov_type="bootstrap", n_boot=5),
    "gfe-absorbed-negbin": gfe(
        VISITS, {"family": "negbin", "absorb": "sector", "weights": "w"}, cluster="year"
    ),
    "gfe-instruments": gfe(FORMULA, {"instruments": "z + d"}),
    "gre": gre(FORMULA),
    "gre-weighted": gre(FORMULA, {"unit_weights": "id", "absorb": "sector"}),
    "workerfirm-absorbed": worker_firm(
        "lwage ~ x + (1 | worker) + (1 | firm)", {"absorb": "year"}, cluster="firm"
    ),
    "gre-mixture": gre(FORMULA, MEMBERSHIP),
    "gre-mixture-logit": gre(HIGH, LOGIT, method="mixture"),
    "gre-correlated": gre(FORMULA, n_groups="auto", max_groups=2),
    "gre-ar1": gre(PATHS, {"cov": "ar1", "variance": "group"}),
    "gre-poisson": gre(COUNTS, POISSON),
    "gre-logit-vb": gre(HIGH, LOGIT, method="vb"),
    "gre-icl": gre(SQUARE, n_groups="icl", max_groups=3),
    "gre-dp": gre(PRODUCT, n_groups="dp", max_groups=4),
    "gre-known": gre(SQUARE, groups="kind", n_starts=None),
    "gre-hessian": gre(PRODUCT, cov_type="hessian"),
    "gre-bootstrap": gre(PRODUCT, cov_type="bootstrap", n_boot=5),
    "gre-entity-effects": gre(WITHIN),
    "gre-fixed-variance": gre(FORMULA, {"variance": 0.3}),
    "gre-far": gre(FAR),
    "gre-logit": gre(BINARY, LOGIT),
    "gre-logit-far": gre("binary ~ far + d + (1 | id)", LOGIT, n_groups=1),
    "gre-logit-slopes": gre("binary ~ x + d + (1 + x | id)", LOGIT, n_points=5),
    "gre-logit-bound": gre(BINARY, LOGIT, approx="variational", n_groups=1),
    "gre-probit": gre(BINARY, PROBIT, approx="laplace", n_groups=1),
    "gre-poisson-normal": gre(VISITS, POISSON | NORMAL),
    "gre-poisson-far": gre("visits ~ far + d + (1 | id)", POISSON),
    "gre-poisson-paths": gre("visits ~ x + (0 + C(year) | id)", POISSON),
    "gre-exponential": gre(SPELLS, {"family": "exponential"}),
    "gre-exponential-normal": gre(SPELLS, {"family": "exponential"} | NORMAL),
    "gre-weibull": gre(SPELLS, WEIBULL),
    "gre-weibull-normal": gre(SPELLS, WEIBULL | NORMAL),
    "gre-pareto": gre(WEALTH, PARETO),
    "gre-pareto-normal": gre(WEALTH, PARETO | NORMAL),
    "gre-paths-full": gre(PATHS, {"cov": "full"}),
    "gre-paths-iid": gre(PATHS, {"cov": "iid"}),
    "gre-paths-zero": gre(PATHS, {"cov": "zero"}),
    "gre-paths-constant": gre(PATHS, {"cov": "iid", "mean": "constant"}),
    "gre-likelihood": gre(BINARY, {"family": ComplementaryLogLog()}, n_points=7),
    "gre-likelihood-names": gre(PRODUCT, {"family": OwnNames()}, n_points=7),
    "quasibayes": quasibayes(FORMULA, learning_rate="calibrate", n_boot=20),
    "quasibayes-auto": quasibayes(
        COUNTS, {"loss": "poisson"}, n_groups="auto", max_groups=3, learning_rate=1.0
    ),
    "quasibayes-correlated": quasibayes(
        FORMULA, n_groups="auto", max_groups=3, learning_rate="calibrate", n_boot=20
    ),
    "quasibayes-squared": quasibayes(SQUARE, learning_rate=0.05),
    "quasibayes-far": quasibayes(FAR),
    "quasibayes-quantile": quasibayes(PRODUCT, {"loss": "quantile", "quantile": 0.3}),
    "quasibayes-logit": quasibayes(BINARY, {"loss": "logit"}, learning_rate=1.0),
    "quasibayes-probit": quasibayes(BINARY, {"loss": "probit"}, learning_rate=1.0),
    "quasibayes-poisson": quasibayes(
        VISITS, {"loss": "poisson", "exposure": "w"}, learning_rate=0.3
    ),
    "quasibayes-gmm": quasibayes(FORMULA, {"loss": "gmm", "instruments": "z + d"}),
    "quasibayes-labels": quasibayes(SQUARE, learning_rate=0.05, keep_labels=True),
    "quasibayes-graph": quasibayes(
        PRODUCT, {"graph": RING, "graph_strength": 0.5}, learning_rate=0.05
    ),
    "quasibayes-known": quasibayes(FORMULA, {"groups": "kind"}),
    "quasibayes-some-known": quasibayes(
        FORMULA, {"groups": "some_known"}, learning_rate=0.05
    ),
    "quasibayes-membership": quasibayes(FORMULA, MEMBERSHIP, learning_rate=0.05),
    "quasibayes-paths": quasibayes(PATHS),
    "quasibayes-widened": quasibayes(
        "ungrouped ~ d + (1 | id)", learning_rate="calibrate", n_boot=20
    ),
    "quasibayes-likelihood": quasibayes(
        BINARY, {"loss": ComplementaryLogLog()}, learning_rate=1.0, thin=1
    ),
    "quasibayes-likelihood-names": quasibayes(
        PRODUCT, {"loss": OwnNames()}, learning_rate=1.0, thin=1
    ),
    "worker-firm": worker_firm(
        "lwage ~ TimeEffects + (1 | worker) + (1 | firm)",
        n_groups=3,
        bias_correction="jackknife",
    ),
    "worker-firm-two-step": worker_firm(JOBS, method="two-step"),
    "worker-firm-nonrobust": worker_firm(JOBS, method="two-step", cov_type="nonrobust"),
    "worker-firm-bootstrap": worker_firm(
        JOBS, method="two-step", cov_type="bootstrap", n_boot=5
    ),
    "worker-firm-auto": worker_firm(JOBS),
    "worker-firm-leave-out": worker_firm(JOBS, method="leave-out"),
    "worker-firm-fixed-effects": worker_firm(JOBS, method="fixed-effects"),
}
