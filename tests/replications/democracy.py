"""The joint estimator on the democracy panel of Bonhomme and Manresa (2015).

Every number of groups from 1 to 15, with default settings, for ten seeds. The folder
in $GROUPPANEL_REFERENCE_DATA holds democracy.csv and democracy_published.csv.
"""

import os
from pathlib import Path

import pandas as pd

import grouppanel as gp

FORMULA = "democracy ~ lag_democracy + lag_income + (0 + C(year) | country)"
CELL = "{:.3f} ({:.3f}) [{:.3f}]"  # with the large-T and the fixed-T error
BETTER_THAN_PUBLISHED = {12: 6.7814, 13: 6.3855}


def load(folder: Path) -> tuple[gp.GFE, pd.DataFrame]:
    """Return the model, and Table S.XI of the paper's supplement."""
    model = gp.GFE.from_formula(
        FORMULA, pd.read_csv(folder / "democracy.csv"), time="year"
    )
    return model, pd.read_csv(folder / "democracy_published.csv", index_col="G")


def best_known(published: pd.DataFrame) -> pd.Series:
    return pd.Series(published["objective"].to_dict() | BETTER_THAN_PUBLISHED)


def main(n_seeds: int = 10) -> None:
    model, published = load(Path(os.environ["GROUPPANEL_REFERENCE_DATA"]))
    print(
        "| Groups | Objective | Published | Seeds at the best | Fewest starts at it "
        "| Lagged democracy | Published | Lagged income | Published |"
    )
    print("|---" * 9 + "|")
    for n_groups, target in best_known(published).items():
        fits = [model.fit(n_groups, method="joint", seed=s) for s in range(n_seeds)]
        best, row = min(fits, key=lambda fit: fit.ssr), published.loc[n_groups]
        reached = sum(fit.ssr < min(best.ssr + 1e-8, target + 6e-4) for fit in fits)
        cells = [n_groups, f"{best.ssr:.4f}", f"{row['objective']:.3f}", reached]
        cells.append(f"{min(fit.n_starts_at_best for fit in fits)} of {best.n_starts}")
        seed = fits.index(best)
        fixed_t = model.fit(n_groups, method="joint", seed=seed, cov_type="fixed-t").bse
        for name in ("democracy", "income"):
            term = f"lag_{name}"
            ours = best.params[term], best.bse[term], fixed_t[term]
            theirs = row[term], row[f"se_largeT_{name}"], row[f"se_fixedT_{name}"]
            cells += [CELL.format(*ours), CELL.format(*theirs).replace(" [nan]", "")]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
