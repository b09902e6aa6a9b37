"""The defaults on real panels: beside fixed effects, and over five seeds.

Run ``Rscript tests/coverage/real_panels.R FOLDER``, and then give this the folder.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import grouppanel as gp

CLASSES = ["GFE", "GRE", "QuasiBayesGrouped"]


class Specification(NamedTuple):
    panel: str
    formula: str
    term: str
    time: str | None = None


SPECIFICATIONS = [
    Specification(
        "Wages",
        "lwage ~ exp + I(exp**2) + wks + bluecol + ind + south + smsa + married + union"
        " + (1 | id)",
        "exp",
    ),
    Specification(
        "Exam", "normexam ~ standLRT + sex + schavg + (1 | school)", "schavg"
    ),
    Specification(
        "Fatalities",
        "I(1e4 * fatal / pop) ~ beertax + TimeEffects + (1 | state)",
        "beertax",
        "year",
    ),
    Specification("Oxboys", "height ~ age + (1 + age | Subject)", "age"),
    Specification("BodyWeight", "weight ~ Time + (1 + Time | Rat)", "Time"),
    Specification("Orthodont", "distance ~ age + Sex + (1 | Subject)", "Sex[T.Male]"),
    Specification("sleepstudy", "Reaction ~ Days + (1 + Days | Subject)", "Days"),
    Specification(
        "Produc",
        "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp + (1 | state)",
        "log(pcap)",
    ),
    Specification(
        "EmplUK",
        "log(emp) ~ log(wage) + log(capital) + TimeEffects + (1 | firm)",
        "log(wage)",
        "year",
    ),
    Specification(
        "Gasoline", "lgaspcar ~ lincomep + lrpmg + lcarpcap + (1 | country)", "lrpmg"
    ),
    Specification(
        "Cigar",
        "log(sales) ~ lag(log(sales)) + log(price / cpi) + TimeEffects + (1 | state)",
        "log(price / cpi)",
        "year",
    ),
    Specification(
        "Guns", "log(violent) ~ law + TimeEffects + (1 | state)", "law[T.yes]", "year"
    ),
]


def read(folder, name):
    data = pd.read_csv(folder / f"{name}.csv")
    return data.assign(id=data.index // 7) if name == "Wages" else data


def over_seeds(model, term, n_seeds):
    """Return the first fit's figures, and how far any coefficient moves by seed."""
    fits, n_warned = [], 0
    for seed in range(n_seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits.append(model.fit(seed=seed, n_jobs=1))
        n_warned += any("seed" in str(each.message) for each in caught)
    params, errors = (
        np.array([getattr(f, k) for f in fits]) for k in ("params", "bse")
    )
    return {
        "Estimate": f"{fits[0].params[term]:.3f} ({fits[0].bse[term]:.3f})",
        "Groups": "/".join(map(str, sorted({fit.n_groups for fit in fits}))),
        "Moves": (np.ptp(params, axis=0) / errors.mean(axis=0)).max().round(2),
        "Errors move": (errors.max(axis=0) / errors.min(axis=0) - 1).max().round(2),
        "Seed warnings": n_warned,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--classes", nargs="+", default=CLASSES)
    parser.add_argument("--only", nargs="+", help="the names of some panels")
    parser.add_argument("--seeds", type=int, default=5)
    given, rows = parser.parse_args(), {}
    for panel, formula, term, time in SPECIFICATIONS:
        if panel not in (given.only or [panel]):
            continue
        data = read(given.folder, panel)
        for name in given.classes:
            model = getattr(gp, name).from_formula(formula, data, time=time)
            rows[panel, term, name] = over_seeds(model, term, given.seeds)
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
