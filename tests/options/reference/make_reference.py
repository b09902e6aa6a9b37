"""Write pyfixest.json. With pyfixest installed: python make_reference.py."""

import json
from pathlib import Path

import pandas as pd
import pyfixest as pf

HERE = Path(__file__).parent
DATA = HERE.parents[2] / "grouppanel" / "datasets" / "data"


def estimates(fit):
    return {"params": dict(fit.coef()), "bse": dict(fit.se()), "nobs": int(fit._N)}


wages, murders = (pd.read_csv(DATA / f"{n}.csv.gz") for n in ("wages", "murders"))
wages = wages[((wages.nr + 3 * wages.year) % 7 > 1) | (wages.nr % 3 == 0)]
exact = {"fixef_tol": 1e-12}
by_job = "lwage ~ union + married | nr + occupation^year"
fits = {
    "absorbed": pf.feols(by_job, wages, {"CRV1": "nr"}, weights="hours", **exact),
    "nonrobust": pf.feols("lwage ~ union + married | nr + occupation", wages, "iid"),
    "by_occupation": pf.feols(by_job, wages, {"CRV1": "occupation"}, **exact),
    "two_way": pf.feols(
        by_job, wages, {"CRV1": "nr + year"}, ssc=pf.ssc(G_df="conventional"), **exact
    ),
    "instrumented": pf.feols(
        "lwage ~ married | nr + year | union ~ hours + expersq",
        wages,
        {"CRV1": "nr"},
        **exact,
    ),
    "poisson": pf.fepois(
        "murders ~ perc2029 + density | countyid + state^year",
        murders,
        {"CRV1": "countyid"},
        iwls_tol=1e-12,
        **exact,
    ),
}
results = {name: estimates(fit) for name, fit in fits.items()}
(HERE / "pyfixest.json").write_text(json.dumps(results, indent=2) + "\n")
