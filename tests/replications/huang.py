"""Table 1 of Huang (2023), and one cell again with heavy-tailed, persistent errors.

    python -m tests.replications.huang [replications] [cells, from 0]

Each panel is fitted by QuasiBayesGrouped with its defaults, and by joint GFE. The
slides' "sigma^2 = 2" columns match a standard deviation of 2, which is used here, and
their RMSE matches the length of the error in all six coefficients.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import grouppanel as gp
from grouppanel.grouping.labels import match_groups

FORMULA = "y ~ 0 + x1 + x2 + (0 + x1 + x2 | id)"
SLOPES = ["beta1", "beta2"]
CELLS = {
    "T = 10, sd 1": {"n_periods": 10, "sigma": 1.0},
    "T = 10, sd 2": {"n_periods": 10, "sigma": 2.0},
    "T = 20, sd 1": {"n_periods": 20, "sigma": 1.0},
    "T = 20, sd 2": {"n_periods": 20, "sigma": 2.0},
    "T = 10, sd 1, t(3), AR 0.7": {"n_periods": 10, "errors": "t", "rho": 0.7},
}
MEASURES = ["accuracy", "RMSE", "coverage", "RMSE (average)", "coverage (average)"]
# The slides' figures for MEASURES, for quasi-Bayes and for k-means.
PUBLISHED = {
    "T = 10, sd 1": [(79.96, 30.19, 96.56, 3.37, 98.00), (82.89, 21.90, 74.39, 3.46)],
    "T = 10, sd 2": [(54.20, 80.08, 97.44, 7.15, 97.50), (58.65, 90.25, 34.33, 7.43)],
    "T = 20, sd 1": [(94.53, 16.26, 96.06, 2.38, 96.33), (94.64, 10.80, 89.00, 2.39)],
    "T = 20, sd 2": [(64.56, 53.82, 98.06, 4.91, 97.50), (71.61, 48.94, 52.50, 4.98)],
}


def score(results, data):
    """Compare a fit's groups, in the order in which it lists them, with the truth."""
    truth = data.groupby("group")[SLOPES].first().to_numpy().ravel()
    average = data[SLOPES].mean().to_numpy()
    true_groups = data.groupby("id")["group"].first().to_numpy()
    groups = results.groups.to_numpy()
    low, high = results.group_conf_int().to_numpy().T
    average_low, average_high = results.conf_int().to_numpy().T
    return {
        "accuracy": np.mean(
            match_groups(groups, true_groups, 3)[groups] == true_groups
        ),
        "RMSE": np.sum((results.group_params.to_numpy().ravel() - truth) ** 2),
        "coverage": np.mean((low <= truth) & (truth <= high)),
        "RMSE (average)": np.mean((results.params.to_numpy() - average) ** 2),
        "coverage (average)": np.mean(
            (average_low <= average) & (average <= average_high)
        ),
        "width": np.mean(high - low),
        "converged": results.converged,
    }


def replicate(seed, cell):
    data = gp.datasets.simulate_grouped_slopes(seed=seed, **cell)
    options = {"n_groups": 3, "seed": seed, "n_jobs": 1, "progress": False}
    with warnings.catch_warnings():  # counted below, as "converged"
        warnings.simplefilter("ignore", gp.ConvergenceWarning)
        sampled = gp.QuasiBayesGrouped.from_formula(FORMULA, data).fit(**options)
    joint = gp.GFE.from_formula(FORMULA, data).fit(method="joint", **options)
    relative_rate = sampled.learning_rate * 2 * cell.get("sigma", 1.0) ** 2
    return score(sampled, data) | {
        "rate": relative_rate,
        "widened": sampled.widening > 1,
    }, score(joint, data)


def rows(name, replications):
    scores = zip(*(replicate(seed, CELLS[name]) for seed in replications), strict=True)
    published = PUBLISHED.get(name, [(), ()])
    for method, found, paper in zip(("QB", "GFE"), scores, published, strict=True):
        found = pd.DataFrame(found)
        means = found.mean()
        means[["RMSE", "RMSE (average)"]] **= 0.5
        row = {"cell": name, "method": method}
        for k, measure in enumerate(MEASURES):
            beside = f" ({paper[k]:.1f})" if k < len(paper) else ""
            row[measure] = f"{100 * means[measure]:.1f}{beside}"
        yield row | {
            "s.e. of coverage": f"{100 * found['coverage'].sem():.1f}",
            "mean width": f"{means['width']:.2f}",
            "median width": f"{found['width'].median():.2f}",
            "median rate x 2 var": f"{found['rate'].median():.2f}"
            if "rate" in found
            else "",
            "widened": f"{100 * means['widened']:.0f}" if "widened" in means else "",
            "converged": f"{100 * means['converged']:.0f}",
        }


def main(n_replications=300, *cells):
    print(f"{n_replications} replications; x 100, with the slides' in brackets\n")
    names = [list(CELLS)[cell] for cell in cells] or CELLS
    table = (row for name in names for row in rows(name, range(n_replications)))
    for number, row in enumerate(table):
        if not number:
            print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
        print("|", " | ".join(row.values()), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
