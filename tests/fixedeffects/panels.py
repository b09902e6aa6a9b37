"""A panel whose effects are related to its regressors, and R's results on others."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import grouppanel as gp

R = json.loads((Path(__file__).parent / "reference" / "results.json").read_text())


def unbalanced_wages():
    wages = gp.datasets.load("wages")
    return wages[((wages.nr + 3 * wages.year) % 7 > 1) | (wages.nr % 3 == 0)]


def related_panel(seed=0, n_units=60, n_periods=8, gaps=0.0):
    """Return an outcome of each family. `f` is constant within units; `d` in some."""
    rng, shape = np.random.default_rng(seed), (n_units, n_periods)
    effect, f = rng.normal(size=(2, n_units, 1))
    x, z = 0.6 * effect + rng.normal(size=shape), rng.normal(size=shape)
    d = 1.0 * (effect + 0.6 * rng.normal(size=shape) > 0)
    index = 0.5 * x + 0.3 * z + 0.4 * d + 0.5 * f + 0.7 * effect
    unit, time = np.indices(shape)
    columns = {"id": unit, "t": time, "x": x, "z": z, "d": d, "f": f} | {
        "y": index + rng.normal(size=shape),
        "binary": 1 * (index + rng.normal(size=shape) > 0),
        "count": rng.poisson(np.exp(index - 0.5)),
    }
    panel = pd.DataFrame(
        {k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}
    )
    kept = (rng.random(len(panel)) >= gaps) | (panel.t == panel.id % n_periods)
    return panel[kept].reset_index(drop=True)


def fixed_effects(formula, data, family="gaussian", time="t", **options):
    model = gp.GFE.from_formula(formula, data, time=time, family=family)
    return model.fit(**{"method": "fixed-effects", "n_jobs": 1} | options)
