"""Random panels, formulas and options, over every class and family."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

FAMILIES = {
    "MixedCoefREML": ["gaussian"],
    "GFE": ["gaussian", "gaussian", "logit", "probit", "poisson"],
    "GRE": [
        *("gaussian", "gaussian", "gaussian", "logit", "probit", "poisson"),
        *("exponential", "weibull", "pareto"),
    ],
    "QuasiBayesGrouped": ["squared", "gmm", "quantile", "logit", "probit", "poisson"],
    "WorkerFirmGFE": ["gaussian"],
}
SHARES = [0.2, 0.3, 0.3, 0.13, 0.07]
LINEAR = ("gaussian", "squared", "gmm", "quantile")


class Case(NamedTuple):
    estimator: str
    family: str
    formula: str
    data: pd.DataFrame
    assumed: dict
    options: dict

    def __str__(self):
        shape = f"{self.data.id.nunique()} units, {len(self.data)} rows"
        return f"{self.estimator} {self.formula} {self.assumed} {self.options}; {shape}"


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _scale(rng):
    return _pick(rng, 1.0, _log_uniform(rng, 1e-6, 1e9))


def _outcome(rng, family, index):
    if family in LINEAR:
        noise = _pick(
            rng, rng.standard_normal(len(index)), rng.standard_t(3, len(index))
        )
        return (index + _pick(rng, 0.1, 1.0, 1.0, 3.0) * noise) * _scale(rng)
    if family in ("logit", "probit"):
        chance = expit(index) if family == "logit" else ndtr(index)
        return 1 * (rng.random(len(index)) < chance)
    rate = np.exp(np.clip(0.7 * index, -5, 5))
    if family == "poisson":
        return rng.poisson(rate * _pick(rng, 0.3, 1, 10, 1000))
    spell = rng.standard_exponential(len(index)) / rate
    if family == "pareto":
        return np.exp(np.clip(spell / 3, 1e-9, 300))
    return spell ** (0.7 if family == "weibull" else 1.0) * _scale(rng)


def _panel(rng, family):
    n_units, n_periods = int(_log_uniform(rng, 2, 501)), int(_log_uniform(rng, 1, 31))
    n_periods = max(n_periods, _pick(rng, 1, 3, 5))
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    types = rng.integers(_pick(rng, 1, 2, 3), size=n_units)
    level = types - types.mean() + _pick(rng, 0, 0.3, 1) * rng.normal(size=n_units)
    slope = 0.5 + _pick(rng, 0, 0.3) * rng.normal(size=n_units)
    x = _pick(rng, 0, 0.5) * level[unit] + rng.normal(size=len(unit))
    w = _pick(rng, rng.normal(size=len(unit)), rng.integers(2, size=len(unit)))
    f = rng.choice(3, len(unit), p=[0.6, 0.3, 0.1])
    index = level[unit] + slope[unit] * x + 0.3 * w + 0.2 * f
    n_firms = max(n_units // _pick(rng, 3, 10), 2)
    moves = np.cumsum((rng.random(len(unit)) < _pick(rng, 0.05, 0.3)) | (time == 0))
    data = pd.DataFrame(
        {
            "id": unit,
            "year": 1990 + time,
            "y": _outcome(rng, family, index),
            "x": (x + _pick(rng, 0, 0, 5, 1000)) * _scale(rng),
            "w": w * _scale(rng),
            "f": np.array(list("abc"))[f],
            "z": rng.normal(size=n_units)[unit] * _scale(rng),
            "firm": rng.integers(n_firms, size=moves[-1] + 1)[moves],
        }
    )
    is_kept = rng.random(len(unit)) >= _pick(rng, 0, 0, 0.1, 0.4)
    is_singleton = rng.random(n_units) < _pick(rng, 0, 0, 0.2)
    return data[np.where(is_singleton[unit], time == 0, is_kept)]


def _formula(rng, estimator, family, n_periods):
    terms = ["x"]
    for term, chance in {"w": 0.5, "f": 0.2, "z": 0.15, "TimeEffects": 0.15}.items():
        terms += [term] * (rng.random() < chance)
    terms += ["year + I(year**2)"] * (rng.random() < 0.04)
    terms += ["lag(y)"] * (family in LINEAR and rng.random() < 0.1)
    bars = ["(1 | id)"] * 5 + ["(1 + x | id)"] * 2 + ["(0 + x | id)", "(1 + x || id)"]
    is_slow = estimator == "GRE" and family not in LINEAR and n_periods > 5
    if estimator == "WorkerFirmGFE":
        bars = ["(1 | id) + (1 | firm)"]
    elif estimator != "MixedCoefREML" and not is_slow:
        bars += ["(0 + C(year) | id)"]
    if family in ("gaussian", "squared") and estimator != "WorkerFirmGFE":
        bars += ["EntityEffects + (0 + x | id)"]
    return f"y ~ {' + '.join(terms)} + {_pick(rng, *bars)}"


def _options(rng, estimator, family, has_paths):
    """Return those of `from_formula` and of `fit`. Searches and chains are short."""
    groups = {"n_groups": int(rng.integers(1, 4))}
    if estimator == "MixedCoefREML":
        assumed = _pick(rng, {}, {}, {}, {"variance": "unit"}, {"correlated": True})
        method = _pick(rng, "reml", "reml", "reml", "ml", "em", "swamy", "mg")
        return assumed, {"method": method}
    if estimator == "WorkerFirmGFE":
        methods = "auto", "auto", "two-step", "fixed-effects", "leave-out"
        return {}, {"method": _pick(rng, *methods)}
    if estimator == "QuasiBayesGrouped":
        assumed = {"loss": family} | (
            {"instruments": "x + w + z + f"} if family == "gmm" else {}
        )
        chains = {"draws": 150, "burn": 100, "chains": 2, "thin": 1}
        rate = _pick(
            rng, {"n_boot": 10}, *[{"learning_rate": 1.0}] * 3 * (family not in LINEAR)
        )
        return assumed, chains | rate | _pick(rng, groups, groups, {"max_groups": 3})
    assumed, few = {"family": family}, {"n_starts": 2}
    mixture = groups | few | {"method": "mixture"}
    if rng.random() < 0.05:
        return assumed | {"membership": "z"}, mixture
    if estimator == "GFE":
        default = {"max_groups": 3} | few if has_paths else {}
        named = groups, groups | few | {"method": "joint"}, {"method": "fixed-effects"}
        return assumed, _pick(rng, default, default, default, mixture, *named)
    if has_paths:
        assumed["cov"] = _pick(rng, "ar1", "iid", "diagonal", "full")
    elif family == "gaussian":
        assumed["variance"] = _pick(rng, "common", "common", "group")
    variational = groups | few | {"method": "vb"}
    named = {"n_groups": 1}, groups | few, mixture, variational
    return assumed, _pick(rng, {"max_groups": 2} | few, {"max_groups": 2} | few, *named)


def random_case(number):
    """Return the case with this number."""
    rng = np.random.default_rng([14, number])
    estimator = str(rng.choice(list(FAMILIES), p=SHARES))
    family = _pick(rng, *FAMILIES[estimator])
    data = _panel(rng, family)
    formula = _formula(rng, estimator, family, data.year.nunique())
    assumed, options = _options(rng, estimator, family, "C(year)" in formula)
    return Case(estimator, family, formula, data, assumed, options)
