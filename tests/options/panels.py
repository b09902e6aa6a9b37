"""The panels of `tests.base.models`, with a column for each option."""

import numpy as np
import pandas as pd

from tests.base.models import LEVELS, SLOPES, Model
from tests.base.models import MODELS as PLAIN

_SAMPLED = {"thin": 1, "draws": 100, "learning_rate": 1.0}
MODELS = PLAIN | {
    "mixed-unit-variances": Model("MixedCoefREML", "y", LEVELS, {"variance": "unit"}),
    **{
        f"mixed-{method}": Model("MixedCoefREML", "y", SLOPES, {"method": method})
        for method in ("ml", "em", "swamy", "mg")
    },
    "gfe-joint": Model("GFE", "y", SLOPES, {"method": "joint"}),
    "gfe-joint-paths": Model("GFE", "y", "(0 + C(year) | id)", {"method": "joint"}),
    "gfe-negbin": Model("GFE", "claims", LEVELS, {"family": "negbin"}),
    "gfe-within-negbin": Model(
        "GFE", "claims", LEVELS, {"family": "negbin", "n_groups": "auto"}
    ),
    "gfe-mixture-negbin": Model(
        "GFE", "claims", LEVELS, {"family": "negbin", "method": "mixture"}
    ),
    "gre-paths": Model("GRE", "y", "(0 + C(year) | id)", {"cov": "ar1"}),
    "gre-negbin": Model("GRE", "claims", LEVELS, {"family": "negbin", "n_points": 5}),
    "quasibayes-negbin": Model(
        "QuasiBayesGrouped", "claims", LEVELS, {"loss": "negbin", **_SAMPLED}
    ),
}


def panel_for(model):
    data, rng = model.data, np.random.default_rng(5)
    unit, n = pd.factorize(data.id)[0], len(data)
    high = unit % 2
    index = 1.5 * high + 0.4 * data.x
    tries = rng.integers(1, 9, n)
    return data.assign(
        size=rng.uniform(0.3, 3.0, n),
        copies=rng.integers(1, 4, unit.max() + 1)[unit],
        state=unit // 2 % 16,
        zone=unit % 7,
        job=rng.integers(4, size=n),
        claims=rng.poisson(np.exp(index) * rng.gamma(2.0, 0.5, n)),
        tries=tries,
        hits=rng.binomial(tries, 1 / (1 + np.exp(1 - index))),
        lever=data.x + 0.5 * rng.normal(size=n),
    )


def with_copies(data):
    """Repeat each unit as its weight says, under new labels."""
    copied = data.loc[data.index.repeat(data.copies)]
    copy = copied.groupby(level=0).cumcount()
    return copied.assign(id=10 * copied.id + copy).reset_index(drop=True)
