"""Group labels mean nothing by themselves: put them in order, or match two sets."""

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.design import Design


def renumber(labels: IntArray) -> IntArray:
    """Renumber the labels 0..G-1, in the same order, leaving no group empty."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.intp) - 1)[labels]


def group_order(coefficients: FloatArray, *, path: bool = False) -> IntArray:
    """Return the old label of each new group, given (G,) or (G, q) coefficients.

    Groups rise in their first coefficient, and later ones break ties; with `path`,
    in the mean of those that are not NaN. A NaN key sorts last.
    """
    keys = np.asarray(coefficients, dtype=float).reshape(len(coefficients), -1)
    if path:
        with np.errstate(invalid="ignore"):
            means = np.nansum(keys, axis=1) / (~np.isnan(keys)).sum(axis=1)
        keys = np.column_stack([means, keys])
    return np.lexsort(keys.T[::-1])


def reported_order(
    design: Design, effect_names: tuple[str, ...], effects: FloatArray
) -> IntArray:
    """Return the order in which results number groups with these (G, k) effects."""
    has_paths = design.varying_periods and effect_names == design.varying_names
    if has_paths and not design.entity_effects:  # with them, every path has mean zero
        paths = np.clip(effects[:, len(design.z_names) :], -1e12, 1e12)
        return group_order(paths, path=True)
    return group_order(effects)


def nearest_groups(reference: IntArray, labels: IntArray, n_groups: int) -> IntArray:
    """Return, for each `reference` group, the label that most of its members have.

    A group with no member gets -1, and a unit with a negative label has no say.
    """
    known, n_labels = (reference >= 0) & (labels >= 0), labels.max() + 1
    pairs, sizes = np.unique((reference * n_labels + labels)[known], return_counts=True)
    groups, matches = np.divmod(pairs[np.argsort(sizes, kind="stable")], n_labels)
    nearest = np.full(n_groups, -1)
    nearest[groups] = matches  # the last pair, which is the largest, wins
    return nearest


def match_groups(labels: IntArray, reference: IntArray, n_groups: int) -> IntArray:
    """Return the `permutation` with ``permutation[labels]`` most like `reference`.

    Both labelings are of the same units, with labels below `n_groups`.
    """
    from scipy.optimize import linear_sum_assignment

    shared = np.bincount(labels * n_groups + reference, minlength=n_groups**2)
    _, permutation = linear_sum_assignment(
        shared.reshape(n_groups, n_groups), maximize=True
    )
    return permutation.astype(np.intp)
