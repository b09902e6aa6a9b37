"""Two-step and double GFE in a probit: S3.2 of Bonhomme, Lamadon and Manresa (2017).

As in the paper, K is the whole part of sqrt(T). The paper gives neither its sample
sizes nor its distributions: see `simulate_probit` for ours. The true coefficient is 1.
"""

import math

import pandas as pd

import grouppanel as gp


def estimates(dimensions: int, n_periods: int, n_samples: int = 100) -> pd.DataFrame:
    rows, n_groups = [], math.isqrt(n_periods)
    for seed in range(n_samples):
        panel = gp.datasets.simulate_probit(
            500, n_periods, dimensions=dimensions, seed=seed
        )
        model = gp.GFE.from_formula(
            "y ~ x + (1 | id)", panel, time="time", family="probit"
        )
        fits = {
            "two-step": model.fit(n_groups),
            "double": model.fit(n_groups, method="double"),
        }
        by_rule = model.fit(method="two-step", bias_correction="jackknife", n_starts=4)
        rows.append(
            {name: fit.params["x"] for name, fit in fits.items()}
            | {"K by the rule": by_rule.n_groups}
            | {"two-step, rule": by_rule.params_uncorrected["x"]}
            | {"with jackknife": by_rule.params["x"]}
        )
    return pd.DataFrame(rows)


def main() -> None:
    print(
        "| Dimensions | T | K | Two-step | Double | K by the rule | Two-step | "
        "With the jackknife |"
    )
    print("|---" * 8 + "|")
    for dimensions in (1, 2):
        for n_periods in (10, 20, 50):
            found = estimates(dimensions, n_periods)
            cells = [f"{c.mean():.3f} ({c.std():.3f})" for _, c in found.items()]
            cells[2] = f"{found['K by the rule'].mean():.1f}"
            row = [dimensions, n_periods, math.isqrt(n_periods), *cells]
            print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
