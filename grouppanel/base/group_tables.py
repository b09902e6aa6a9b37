"""The tables that describe groups, and who is in them."""

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray
from grouppanel.inference import wald
from grouppanel.panel.design import Design
from grouppanel.report.cells import level_name
from grouppanel.report.content import Table

MOST_IN_FULL = 30  # group coefficients that get a row each


def wide(design: Design, values: pd.DataFrame, sizes: pd.Series) -> pd.DataFrame:
    """Return a row for each group, with its coefficients alone."""
    if design.varying_periods and design.periods is not None:
        labels = map(str, design.periods)
        values = values.rename(
            columns=dict(zip(design.period_names, labels, strict=True))
        )
    return pd.concat([sizes.rename("Units"), values], axis=1)


def in_full(
    values: pd.DataFrame,
    errors: pd.DataFrame,
    limits: pd.DataFrame,
    sizes: pd.Series,
    alpha: float,
) -> pd.DataFrame:
    """Return a row for each group's coefficient, with its error and interval."""
    units = np.full(values.shape, None)
    units[:, :1] = sizes.to_numpy()[:, None]
    table = {
        "Units": units.ravel(),
        "Coef.": values.to_numpy().ravel(),
        "Std. err.": errors.to_numpy().ravel(),
        f"[{level_name(alpha)}": limits.iloc[:, 0].to_numpy(),
        "interval]": limits.iloc[:, 1].to_numpy(),
    }
    return pd.DataFrame(table, limits.index)


def sharpness(probabilities: pd.DataFrame, shares: FloatArray) -> Table:
    """Return how surely the units are classified.

    The entropy is that of Ramaswamy and others (1993): 1 if every unit's group is
    certain, and 0 if all are equally likely.
    """
    from scipy.special import entr

    values, groups = probabilities.to_numpy(), probabilities.columns
    entropy = 1 - entr(values).sum(axis=1).mean() / np.log(len(groups))
    likeliest = pd.Series(values.max(axis=1)).groupby(values.argmax(axis=1))
    table = {
        "Share": pd.Series(shares, groups),
        "Units": likeliest.size().reindex(groups, fill_value=0),
        "Mean probability": likeliest.mean().reindex(groups),
    }
    title = f"Classification (entropy {entropy:.3f})"
    return Table(title, pd.DataFrame(table), "group_probs", "minor")


def logit(values: pd.DataFrame, errors: pd.DataFrame, df: float | None) -> Table:
    """Return the coefficients of the membership terms, for each group but the base."""
    levels = [values.index[1:], values.columns]
    estimates, deviations = values.to_numpy()[1:].ravel(), errors.to_numpy()[1:].ravel()
    ratios, letter = wald.t_ratios(estimates, deviations), "z" if df is None else "t"
    table = {
        "Coef.": estimates,
        "Std. err.": deviations,
        letter: ratios,
        f"P>|{letter}|": wald.p_values(ratios, None if df is None else np.array(df)),
    }
    index = pd.MultiIndex.from_product(levels, names=["group", "term"])
    return Table(
        "Membership (log odds against group 0)",
        pd.DataFrame(table, index),
        "membership_params, membership_bse",
        "leading",
        values.iloc[1:],
    )


def weighted(
    table: pd.DataFrame, probabilities: pd.DataFrame, statistic: str
) -> pd.DataFrame:
    """Return a statistic of each column in each group, with units counted in part."""

    def of(column: pd.Series, chances: pd.Series) -> float:
        is_seen = column.notna().to_numpy()
        values, weights = column.to_numpy()[is_seen], chances.to_numpy()[is_seen]
        if not weights.any():
            return np.nan
        if statistic == "median":  # midway, where two values are equally central
            both = [
                sign
                * np.quantile(
                    sign * values, 0.5, weights=weights, method="inverted_cdf"
                )
                for sign in (1, -1)
            ]
            return float(np.mean(both))
        mean = np.average(values, weights=weights)
        if statistic == "mean":
            return float(mean)
        spare = weights.sum() - weights @ weights / weights.sum()
        return np.sqrt(weights @ (values - mean) ** 2 / spare) if spare > 0 else np.nan

    rows = [
        [of(table[name], probabilities[g]) for name in table] for g in probabilities
    ]
    return pd.DataFrame(rows, probabilities.columns, table.columns)
