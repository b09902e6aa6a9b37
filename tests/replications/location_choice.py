"""Figures 3 and 4 of Bonhomme, Lamadon and Manresa (2017), on our own calibration.

Usage: python -m tests.replications.location_choice [replications]
"""

import runpy
import sys
import warnings
from pathlib import Path

import pandas as pd

import grouppanel as gp

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "location_choice.py"


def main(n_replications=20):
    example = runpy.run_path(str(EXAMPLE))
    estimators = example["ESTIMATORS"] | {"iterated": {"iterate": 1}}
    draws, halves = {}, {}
    for seed in range(n_replications):
        panel, alpha = example["simulate"](seed=seed)
        model = example["build"](panel)
        draws["truth", seed] = example["truth"](alpha)
        for name, options in estimators.items():
            res = model.fit(**options, n_jobs=1)
            draws[name, seed] = example["estimates"](res)
            if res._fit.halves:
                place = list(example["TRUTH"]).index("rho")
                halves[name, seed] = [half.common[place] for half in res._fit.halves]
    by_estimator = pd.DataFrame(draws).T.groupby(level=0, sort=False)
    means, spreads = by_estimator.mean(), by_estimator.std()
    print(f"Mean (standard deviation) over {n_replications} replications\n")
    print("| | " + " | ".join(means.index) + " |\n|---" + "|---" * len(means) + "|")
    for name in means:
        cells = [
            f"{m:.3f} ({s:.3f})"
            for m, s in zip(means[name], spreads[name], strict=True)
        ]
        print(f"| {name} | {means[name].iloc[0]:.3f} | " + " | ".join(cells[1:]) + " |")
    print("\nrho in the early and the late half")
    print(pd.DataFrame(halves).T.groupby(level=0).agg(["mean", "sem"]).round(3))


if __name__ == "__main__":
    warnings.simplefilter("once", gp.PanelWarning)
    main(*map(int, sys.argv[1:]))
