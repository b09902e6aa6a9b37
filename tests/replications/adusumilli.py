"""Tables 2 and 3 of Adusumilli: 100 units with correlated, continuous heterogeneity.

python -m tests.replications.adusumilli [replications]

As in the paper, GRE has its error variance fixed at 1 and takes ten starts.

The appendix gives the effects the means (1, 1) and the regressors (2, 3). Its tables
head the effects with 2 and 3, and agree with regressors of mean 1: were x2's mean 3,
the error in E a0 would be three times that in theta. The last rows show this.
"""

import sys

import numpy as np

import grouppanel as gp

FORMULA = "y ~ x1 + x2 + (1 + x1 | id)"
# (estimator, groups, periods): theta's bias and RMSE, and the RMSE of E a0 and E a1.
PAPER = {
    ("GRE", 1, 5): (0.1573, 0.169, 0.190, 0.054),
    ("GRE", 2, 5): (0.1067, 0.126, 0.179, 0.066),
    ("GRE", 12, 5): (0.0711, 0.104, 0.169, 0.075),
    ("GRE", 25, 5): (0.0421, 0.093, 0.180, 0.084),
    ("GRE", 12, 10): (0.0535, 0.071, 0.103, 0.042),
    ("GRE", 12, 15): (0.0332, 0.046, 0.072, 0.032),
    ("GFE", 1, 5): (0.4566, 0.469, 0.502, 0.112),
    ("GFE", 2, 5): (0.2638, 0.275, 0.287, 0.073),
    ("GFE", 12, 5): (0.2112, 0.225, 0.242, 0.076),
    ("GFE", 25, 5): (0.1858, 0.200, 0.218, 0.084),
    ("GFE", 12, 10): (0.2112, 0.219, 0.229, 0.057),
    ("GFE", 12, 15): (0.2100, 0.217, 0.225, 0.047),
}


def errors(estimator, n_groups, n_periods, seed, x_means, by_intercept):
    """Return the errors in theta, and in the mean effects of the drawn units."""
    panel = gp.datasets.simulate_correlated_effects(
        100, n_periods, x_means=x_means, seed=seed
    )
    if estimator == "GRE":
        model = gp.GRE.from_formula(FORMULA, panel, variance=1.0)
        search = {"n_starts": 10}
    else:
        model = gp.GFE.from_formula(FORMULA, panel)
        search = {"method": "joint", "n_starts": 2}
    if by_intercept:
        search = {"groups": (panel["a0"] > panel["a0"].median()).astype(int)}
    res = model.fit(n_groups, **search, n_jobs=1)
    truth = [1.0, panel["a0"].mean(), panel["a1"].mean()]
    return res.params[["x2", "Intercept", "x1"]].to_numpy() - truth


def row(design, n_replications, x_means=(1.0, 1.0), by_intercept=False):
    """Return theta's bias, and the three root mean squared errors."""
    draws = np.array(
        [errors(*design, seed, x_means, by_intercept) for seed in range(n_replications)]
    )
    return draws[:, 0].mean(), *np.sqrt((draws**2).mean(axis=0))


def main(n_replications=200):
    one, two = ([("GRE", size, 5), ("GFE", size, 5)] for size in (1, 2))
    tables = {
        "Regressors with means of 1": (PAPER, {}),
        "Groups that are the halves of the true intercepts": (
            two,
            {"by_intercept": True},
        ),
        "Regressors with the stated means": (one, {"x_means": (2.0, 3.0)}),
    }
    for title, (designs, options) in tables.items():
        print(f"\n{title}; the paper's figures in brackets.\n")
        print(
            "| Estimator | Groups | Periods | Bias | RMSE | RMSE, E a0 | RMSE, E a1 |"
        )
        print("|---" * 7 + "|")
        for design in designs:
            pairs = zip(
                row(design, n_replications, **options), PAPER[design], strict=True
            )
            cells = [*map(str, design), *(f"{a:.3f} ({b:.3f})" for a, b in pairs)]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
