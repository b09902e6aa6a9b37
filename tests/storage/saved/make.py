"""Save a file of every kind of result, when there is a new format version.

    python -m tests.storage.saved.make

Files that exist are left alone: they stand for what users have saved.
"""

import json
from pathlib import Path

import numpy as np

import grouppanel as gp
from grouppanel._errors import silenced
from grouppanel.base.saving import VERSION
from tests.common import FORMULA, clean_panel, fit

PATHS = "y ~ lag(x) + (0 + C(year) | id)"
RICH = "y ~ center(x) + np.sqrt(w) + sector + TimeEffects + (1 + d || id)"
COUNTS, BINARY = "count ~ x + (1 | id)", "high ~ x + (1 | id)"
# The class, the formula, and the options of from_formula and of fit.
CASES = {
    "mixed": ("MixedCoefREML", RICH, {}, {}),
    "mixed-unit": ("MixedCoefREML", FORMULA, {"variance": "unit"}, {}),
    "mixed-swamy": ("MixedCoefREML", "y ~ x + (1 + x | id)", {}, {"method": "swamy"}),
    "gfe-jackknife": (
        "GFE",
        BINARY,
        {"family": "probit"},
        {"bias_correction": "jackknife"},
    ),
    "gfe-joint": ("GFE", PATHS, {}, {"method": "joint"}),
    "gfe-double": ("GFE", "y ~ x + (1 | id)", {}, {"method": "double"}),
    "gfe-bootstrap": (
        "GFE",
        FORMULA,
        {"moments": "y + w"},
        {"cov_type": "bootstrap", "n_boot": 5},
    ),
    "gre": ("GRE", FORMULA, {}, {}),
    "gre-ar1": ("GRE", PATHS, {"cov": "ar1", "variance": "group"}, {}),
    "gre-poisson": ("GRE", COUNTS, {"family": "poisson", "exposure": "w"}, {}),
    "gre-logit-vb": ("GRE", BINARY, {"family": "logit"}, {"method": "vb"}),
    "quasibayes": (
        "QuasiBayesGrouped",
        FORMULA,
        {},
        {"learning_rate": "calibrate", "n_boot": 20},
    ),
    "quasibayes-auto": (
        "QuasiBayesGrouped",
        COUNTS,
        {"loss": "poisson"},
        {"n_groups": "auto", "max_groups": 3, "learning_rate": 1.0},
    ),
}


def fits():
    data = clean_panel()
    data = data.assign(
        high=data.y + 4 * data.w > 9.5, count=np.round(np.exp(data.y / 3))
    )
    for case, (name, formula, assumed, options) in CASES.items():
        yield case, fit(name, data, formula, fit_options=options, **assumed), data[7:10]
    jobs = gp.datasets.simulate_worker_firm(12, 8, 60)
    formula = "lwage ~ TimeEffects + (1 | worker) + (1 | firm)"
    model = gp.WorkerFirmGFE.from_formula(formula, jobs, time="year")
    yield "worker-firm", model.fit(3, bias_correction="jackknife"), jobs[:3]


def figures(res, rows):
    """Return the numbers that a loaded result must give again."""
    found = {
        "params": res.params,
        "bse": res.bse,
        "unit_params": res.unit_params[:2],
        "resid": res.resid[:3],
        "predict": res.predict(rows),
    }
    if isinstance(res, gp.GroupedResults):
        found |= {"group_params": res.group_params, "group_bse": res.group_bse}
    return {key: np.ravel(values).tolist() for key, values in found.items()}


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    with silenced():
        for case, res, rows in fits():
            if not (path := folder / f"{case}.gp").exists():
                res.save(path)
                expected = {"rows": rows.to_dict("list"), "figures": figures(res, rows)}
                path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
