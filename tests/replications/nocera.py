"""Tables 3 to 5 of Nocera (2017), with exact REML and the size of each test added.

python -m tests.replications.nocera [replications] [periods ...]

Each cell holds our figure, and the paper's in parentheses. The paper keeps one draw of
x, and so of the error variances, for all replications. Ours is another draw, so the
pattern should agree but not the digits.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import grouppanel as gp

FORMULA = "y ~ x + lag(y) + (1 + x + lag(y) | unit)"
NAMES = ["c", "beta", "phi"]
MEANS, SDS = np.array([0.0, 0.1, 0.5]), np.array([0.1, 0.224, 0.07])
N_UNITS = 30
METHODS = {"reml": "Exact REML", "em": "EM-REML", "swamy": "Swamy", "mg": "Mean group"}
DECIMALS = {
    "Bias": 4,
    "RMSE": 4,
    "Bias of variance": 4,
    "RMSE of variance": 4,
    "Size": 3,
}

# The published figures for (c, beta, phi).
PAPER = {
    ("em", "Bias"): {
        10: (0.0015, -0.0033, 0.0408),
        30: (0.0001, -0.0024, 0.0022),
        100: (-0.0007, -0.0001, -0.0022),
    },
    ("em", "RMSE"): {
        10: (0.0391, 0.0497, 0.0659),
        30: (0.0269, 0.0435, 0.0259),
        100: (0.0235, 0.0410, 0.0193),
    },
    ("em", "Bias of variance"): {
        10: (-0.0026, -0.0122, -0.0002),
        30: (-0.0013, -0.0030, -0.0010),
        100: (0.0003, -0.0021, 0.0001),
    },
    ("em", "RMSE of variance"): {
        10: (0.0118, 0.0213, 0.0062),
        30: (0.0046, 0.0144, 0.0032),
        100: (0.0041, 0.0133, 0.0023),
    },
    ("em", "Ratio of s.e."): {
        10: (1.01, 0.95, 1.56),
        30: (0.96, 0.97, 1.08),
        100: (1.01, 0.97, 1.03),
    },
    ("em", "Accuracy of s.e."): {
        10: (0.87, 0.89, 1.06),
        30: (0.93, 0.95, 0.95),
        100: (0.97, 0.98, 0.94),
    },
    ("swamy", "Bias"): {
        10: (0.0211, 0.0025, -0.1130),
        30: (0.0018, -0.0002, -0.0281),
        100: (-0.0007, -0.0001, -0.0022),
    },
    ("swamy", "RMSE"): {
        10: (0.0998, 0.0581, 0.1240),
        30: (0.0403, 0.0446, 0.0395),
        100: (0.0235, 0.0410, 0.0194),
    },
    ("swamy", "Bias of variance"): {
        10: (1.7745, 0.1420, 0.0825),
        30: (0.1501, 0.0179, 0.0152),
        100: (0.0037, 0.0013, 0.0009),
    },
    ("swamy", "RMSE of variance"): {
        10: (2.3571, 0.1705, 0.0904),
        30: (0.1769, 0.0278, 0.0178),
        100: (0.0090, 0.0143, 0.0031),
    },
    ("swamy", "Ratio of s.e."): {
        10: (7.34, 1.85, 2.00),
        30: (3.06, 1.17, 1.46),
        100: (1.08, 1.00, 1.02),
    },
    ("swamy", "Accuracy of s.e."): {
        10: (2.53, 1.49, 1.35),
        30: (1.98, 1.11, 1.19),
        100: (1.03, 1.01, 0.93),
    },
    ("mg", "Bias"): {
        10: (0.0626, 0.0033, -0.2072),
        30: (0.0103, 0.0019, -0.0688),
        100: (-0.0001, 0.0018, -0.0220),
    },
    ("mg", "RMSE"): {
        10: (0.2575, 0.0803, 0.2146),
        30: (0.0820, 0.0509, 0.0744),
        100: (0.0289, 0.0424, 0.0287),
    },
    ("mg", "Accuracy of s.e."): {
        10: (0.98, 1.03, 1.05),
        30: (0.98, 0.96, 1.02),
        100: (0.97, 0.99, 1.00),
    },
}
PAPER_NOT_DEFINITE = {10: 0.81, 30: 0.72, 100: 0.16}


def infeasible_errors(data):
    """Return the standard errors of (45) at the true variances."""
    y, x, sigma = (data[c].to_numpy().reshape(N_UNITS, -1) for c in ("y", "x", "sigma"))
    Z = np.stack([np.ones_like(x[:, 1:]), x[:, 1:], y[:, :-1]], axis=2)
    own = np.diag(SDS**2) + sigma[:, :1, None] ** 2 * np.linalg.inv(Z.mT @ Z)
    return np.sqrt(np.linalg.inv(np.linalg.inv(own).sum(axis=0)).diagonal())


def replicate(n_periods, seed, methods=METHODS):
    """Return, for each method, what one simulated panel gives."""
    data = gp.datasets.simulate_random_coefficients(N_UNITS, n_periods, seed=seed)
    model = gp.MixedCoefREML.from_formula(FORMULA, data, time="time", variance="unit")
    infeasible, found = infeasible_errors(data), {}
    for method in methods:
        # Exact REML has its default test, and the others the paper's (46).
        options = {"reml": {}, "em": {"ddf": "swamy", "tol": 1e-6}}.get(
            method, {"ddf": "swamy"}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gp.PanelWarning)
            res = model.fit(method, **options)
        errors, bse = res.params.to_numpy() - MEANS, res.bse.to_numpy()
        found[method] = {
            "error": errors,
            "bse": bse,
            "ratio": bse / infeasible,
            "variance": np.diag(res.cov_re) - SDS**2,
            "rejects": np.abs(errors / bse) > stats.t.isf(0.025, res.df_denom),
            "fell_back": res._fit.fell_back,
            "converged": res.converged,
        }
    return found


def measures(draws):
    """Return each measure, for (c, beta, phi), from one method's replications."""
    error, bse, ratio, variance, rejects = (
        np.array([draw[key] for draw in draws])
        for key in ("error", "bse", "ratio", "variance", "rejects")
    )
    return {
        "Bias": error.mean(axis=0),
        "RMSE": np.sqrt((error**2).mean(axis=0)),
        "Bias of variance": variance.mean(axis=0),
        "RMSE of variance": np.sqrt((variance**2).mean(axis=0)),
        "Ratio of s.e.": ratio.mean(axis=0),
        "Accuracy of s.e.": bse.mean(axis=0) / error.std(axis=0, ddof=1),
        "Size": rejects.mean(axis=0),
    }


def print_table(n_periods, runs):
    cells = {}
    for method, label in METHODS.items():
        for measure, values in measures([run[method] for run in runs]).items():
            if method == "mg" and ("variance" in measure or "Ratio" in measure):
                continue
            printed = PAPER.get((method, measure), {}).get(n_periods)
            digits = DECIMALS.get(measure, 2)
            for j, name in enumerate(NAMES):
                beside = f" ({printed[j]:.{digits}f})" if printed else ""
                row = cells.setdefault(f"{measure}, {name}", {})
                row[label] = f"{values[j]:.{digits}f}{beside}"
    table = pd.DataFrame(cells).T.fillna("")
    print(f"| T = {n_periods} | {' | '.join(table.columns)} |\n|---|---|---|---|---|")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join(row)} |")
    share = np.mean([run["swamy"]["fell_back"] for run in runs])
    printed = PAPER_NOT_DEFINITE.get(n_periods, "")
    print(f"| Share with (36) not definite | | | {share:.2f} ({printed}) | |")
    failures = sum(not fit["converged"] for run in runs for fit in run.values())
    print(
        f"\n{len(runs)} replications; {failures} fit(s) did not converge.\n", flush=True
    )


def main(replications=500, *periods):
    for n_periods in periods or (10, 30, 100):
        print_table(n_periods, [replicate(n_periods, s) for s in range(replications)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
