"""Models of seven units whose quasi-posterior is enumerated over every partition."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import log_expit, log_ndtr

import grouppanel as gp
from grouppanel.families import builtin
from tests.quasibayes import twins

RATE, ALPHA, MEAN, VARIANCE = 0.4, 0.7, 0.3, 1.5
PRIOR = {"prior_mean": MEAN, "prior_cov": VARIANCE, "concentration": ALPHA}
COUNTS = {"known": {3: 1.0}, "sampled": {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.4}}
EDGES = [(0, 6, 2.0), (2, 4, 1.0), (4, 5, 0.5), (1, 3, 1.0)]


def seven_units():
    """Seven units with three or four of four periods."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.repeat(range(7), 4), "t": np.tile(range(4), 7)})
    frame[["x", "w", "z"]] = rng.standard_normal((28, 3))
    frame["w"] += 1
    frame["z"] += frame["x"]
    slope = np.array([-1, -1, 0, 0, 1, 1, 2])[frame["id"]]
    frame["y"] = slope * frame["x"] + 0.5 * frame["w"] + rng.standard_normal(28)
    frame["yes"] = frame["y"] > 0.5
    frame["count"] = rng.poisson(np.exp(0.6 * slope * frame["x"]))
    return frame.drop([1, 12, 27]).reset_index(drop=True)


DATA = seven_units()
PERIODS = np.eye(4)[DATA["t"]]


def squared(varying, common, weight=None):
    Z = np.column_stack(varying)
    prior = np.full(Z.shape[1], MEAN), VARIANCE * np.eye(Z.shape[1])
    rows = DATA[common].to_numpy(), DATA["y"].to_numpy(), DATA["id"].to_numpy()
    return twins.quadratic(Z, *rows, RATE, *prior, weight)


def within():
    demean = block_diag(*(np.eye(n) - 1 / n for n in DATA.groupby("id").size()))
    given = squared([DATA["x"], PERIODS], ["w"], demean)

    def with_paths_of_mean_zero(labels):
        log_mass, means = given(labels)
        means[:, 1:5] -= means[:, 1:5].mean(axis=1, keepdims=True)
        return log_mass, means

    return with_paths_of_mean_zero


def gmm():
    instruments = np.column_stack([np.ones(len(DATA)), DATA[["z", "w"]]])
    inverse = np.linalg.inv(instruments.T @ instruments / len(DATA))
    own = [instruments[DATA["id"] == unit] for unit in range(7)]
    weight = block_diag(*(rows @ inverse @ rows.T / len(rows) for rows in own))
    return squared([DATA["x"]], ["w"], weight)


def graph_and_pins(labels):
    if labels[0] != labels[2] or labels[0] == labels[5]:
        return -np.inf
    return 0.8 * sum(weight for i, j, weight in EDGES if labels[i] == labels[j])


class Squared:
    def loglike(self, data, effects, common):
        return -data.sum_by_unit((data.y - data.linear_index(effects, common)) ** 2)


class HalfSquaresByRow(builtin.Squared):
    """Half the squared loss, which the sampler takes for one that needs Metropolis."""

    is_least_squares = False


@dataclass(frozen=True)
class Case:
    formula: str
    given: Callable
    options: dict = field(default_factory=dict)
    tilt: Callable | None = None
    by_metropolis: bool = False

    def errors(self, count, **lengths):
        """Return the largest errors: in co-clustering, the number of groups, means."""
        counts, sampled = COUNTS[count], count == "sampled"
        options = PRIOR | self.options | {"n_groups_prior": counts if sampled else None}
        model = gp.QuasiBayesGrouped.from_formula(
            self.formula, DATA, time="t", correlated=False, **options
        )
        if self.by_metropolis:
            model._assumptions = replace(model._assumptions, family=HalfSquaresByRow())
        results = model.fit(
            "auto" if sampled else 3,
            learning_rate=2 * RATE if self.by_metropolis else RATE,
            keep_labels=True,
            n_jobs=1,
            **lengths,
        )
        exact = twins.Exact(7, counts, ALPHA, self.given, self.tilt)
        means = results.unit_params.assign(**results.params.filter(["w"]))
        gaps = (
            results.coclustering() - exact.coclustering,
            results.n_groups_posterior - exact.n_groups,
            means - exact.unit_means,
        )
        return np.array([np.abs(gap.to_numpy()).max() for gap in gaps])


def by_rows(outcome, row_loss, **options):
    grid = np.linspace(-7, 7, 1401)
    index = np.outer(DATA["x"], grid) + 0.2 * DATA[["w"]].to_numpy()
    by_row = pd.DataFrame(row_loss(DATA[[outcome]].to_numpy(float), index))
    by_unit = by_row.groupby(DATA["id"]).sum().to_numpy()
    given = twins.on_grid(by_unit, grid, RATE, MEAN, VARIANCE)
    return Case(
        f"{outcome} ~ 0 + (0 + x | id)", given, {"offset": 0.2 * DATA["w"], **options}
    )


PATHS = Case("y ~ w + (0 + x + C(t) | id)", squared([DATA["x"], PERIODS], ["w"]))
SLOPE = "y ~ 0 + w + (0 + x | id)"
CASES = {
    "squared": Case("y ~ w + (1 + x | id)", squared([np.ones(25), DATA["x"]], ["w"])),
    "period effects": PATHS,
    "period effects, by Metropolis": replace(PATHS, by_metropolis=True),
    "period effects, EntityEffects": Case(f"{PATHS.formula} + EntityEffects", within()),
    "gmm": Case(SLOPE, gmm(), {"loss": "gmm", "instruments": "z + w"}),
    "graph, known groups": Case(
        "y ~ 0 + (0 + x | id)",
        squared([DATA["x"]], []),
        {"graph": EDGES, "graph_strength": 0.8, "groups": {0: "a", 2: "a", 5: "b"}},
        graph_and_pins,
    ),
    "quantile": by_rows(
        "y", lambda y, a: (y - a) * (0.3 - (y < a)), loss="quantile", quantile=0.3
    ),
    "logit": by_rows("yes", lambda y, a: -log_expit((2 * y - 1) * a), loss="logit"),
    "probit": by_rows("yes", lambda y, a: -log_ndtr((2 * y - 1) * a), loss="probit"),
    "poisson": by_rows("count", lambda y, a: np.exp(a) - y * a, loss="poisson"),
}
USERS_LOSS = Case(SLOPE, squared([DATA["x"]], ["w"]), {"loss": Squared()})
