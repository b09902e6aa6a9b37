"""One quick model of every class and family, on panels with the same column names."""

import inspect
from functools import cache
from typing import NamedTuple

import numpy as np

import grouppanel as gp
from tests.common import QUICK, LogisticErrors, panel_of_every_outcome, quietly

SLOPES, LEVELS, JOBS = "(1 + x | id)", "(1 | id)", "(1 | id) + (1 | firm)"
PATHS = "(0 + C(year) | id)"


@cache
def _panel(has_firms):
    rng = np.random.default_rng(2)
    if has_firms:
        data = gp.datasets.simulate_worker_firm(16, 8, 80, 4)
        data = data.rename(columns={"worker": "id"})
        x, w = rng.normal(size=(2, len(data)))
        data = data.assign(x=x, w=w, y=data.lwage + 0.2 * x + 0.1 * w)
    else:
        data = panel_of_every_outcome()
    return data.assign(backwards=-data.year, extra=rng.uniform(0.5, 1.5, len(data)))


def options_of(method):
    return set(inspect.signature(method).parameters) - {"self", "formula", "data"}


class Model(NamedTuple):
    estimator: str
    outcome: str
    bars: str
    options: dict  # of from_formula and of fit together

    @property
    def cls(self):
        return getattr(gp, self.estimator)

    @property
    def data(self):
        return _panel(self.estimator == "WorkerFirmGFE").copy()

    @property
    def likelihood(self):
        family = self.options.get("family", self.options.get("loss"))
        return None if isinstance(family, str) else family

    def fit(self, data=None, more_terms="", bars=None, **options):
        quick = {"time": "year", "n_jobs": 1, **QUICK.get(self.estimator, {})}
        options = quick | self.options | options
        names = options_of(self.cls.from_formula) & options.keys()
        assumed = {name: options.pop(name) for name in names}
        formula = f"{self.outcome} ~ x + w + {more_terms or '1'} + {bars or self.bars}"
        with quietly():
            data = self.data if data is None else data
            return self.cls.from_formula(formula, data, **assumed).fit(**options)


def _gfe(outcome, bars=SLOPES, **options):
    return Model("GFE", outcome, bars, options)


def _gre(outcome, bars=SLOPES, **options):
    return Model("GRE", outcome, bars, options)


def _quasibayes(outcome, bars=SLOPES, **options):
    return Model(
        "QuasiBayesGrouped", outcome, bars, {"thin": 1, "draws": 100, **options}
    )


MODELS = {
    "mixed": Model("MixedCoefREML", "y", SLOPES, {}),
    "gfe": _gfe("y"),
    "gfe-logit": _gfe("binary", family="logit"),
    "gfe-probit": _gfe("binary", family="probit"),
    "gfe-poisson": _gfe("visits", family="poisson"),
    "gfe-likelihood": _gfe("y", family=LogisticErrors()),
    "gfe-within": _gfe("y", n_groups="auto"),
    "gfe-within-logit": _gfe("binary", LEVELS, family="logit", n_groups="auto"),
    "gfe-fixed-effects": _gfe(
        "visits", LEVELS, family="poisson", method="fixed-effects", n_groups="auto"
    ),
    "gfe-mixture": _gfe("y", membership="unit_mean(extra)"),
    "gfe-mixture-poisson": _gfe("visits", LEVELS, family="poisson", method="mixture"),
    "gfe-mixture-paths": _gfe("y", PATHS, n_groups="auto", max_groups=3),
    "gre": _gre("y"),
    "gre-mixture": _gre("y", LEVELS, membership="unit_mean(extra)"),
    "gre-correlated": _gre("y", n_groups="auto", max_groups=2),
    "gre-logit": _gre("binary", family="logit", n_points=3),
    "gre-probit": _gre("binary", family="probit", n_points=3),
    "gre-poisson": _gre("visits", family="poisson", n_points=3),
    "gre-poisson-gamma": _gre("visits", LEVELS, family="poisson", n_starts=None),
    "gre-exponential": _gre("spell", family="exponential", n_points=3),
    "gre-weibull": _gre("spell", family="weibull", n_points=3),
    "gre-weibull-gamma": _gre("spell", LEVELS, family="weibull"),
    "gre-pareto": _gre("wealth", family="pareto", threshold=2.0, n_points=3),
    "gre-likelihood": _gre(
        "y", LEVELS, family=LogisticErrors(), n_groups=1, n_points=3, n_starts=1
    ),
    "quasibayes": _quasibayes("y"),
    "quasibayes-membership": _quasibayes("y", membership="unit_mean(extra)"),
    "quasibayes-quantile": _quasibayes("y", loss="quantile"),
    "quasibayes-logit": _quasibayes("binary", loss="logit", learning_rate=1.0),
    "quasibayes-probit": _quasibayes("binary", loss="probit", learning_rate=1.0),
    "quasibayes-poisson": _quasibayes("visits", loss="poisson", learning_rate=1.0),
    "quasibayes-gmm": _quasibayes("y", loss="gmm", instruments="z + w + d"),
    "quasibayes-likelihood": _quasibayes(
        "y",
        LEVELS,
        loss=LogisticErrors(),
        learning_rate=1.0,
        chains=1,
        draws=60,
        burn=30,
    ),
    "workerfirm": Model("WorkerFirmGFE", "y", JOBS, {"method": "two-step"}),
    "workerfirm-auto": Model("WorkerFirmGFE", "y", JOBS, {}),
    "workerfirm-leave-out": Model("WorkerFirmGFE", "y", JOBS, {"method": "leave-out"}),
    "workerfirm-fixed-effects": Model(
        "WorkerFirmGFE", "y", JOBS, {"method": "fixed-effects"}
    ),
}
