"""The levels of ``absorb``: their number, and their dummies if a model needs them."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.numerics.elimination import independent_columns
from grouppanel.panel import limits
from grouppanel.panel.build import check_design
from grouppanel.panel.design import Design
from grouppanel.panel.source import ABSORB
from grouppanel.panel.sweep import Levels, Sweep
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.within import are_nested

Dummy = tuple[str, int, float]  # as in `Design.dummies`

SINGLETON = "singletons, alone in their level of a fixed effect"
SEPARATED = "separated: a fixed effect predicts their outcome perfectly"

_SAMPLED_ROWS = 20_000
_MARGIN = 1e3  # by which those must show a column to be no collinear one


def count(terms: Iterable[IntArray], clusters: Iterable[IntArray] = ()) -> int:
    """Return the parameters that some terms add to an intercept, as fixest counts them.

    Each has one fewer than its levels, or none if it is nested in some `clusters`.
    """
    clusters = list(clusters)
    return sum(
        int(np.count_nonzero(np.bincount(codes))) - 1
        for codes in terms
        if not any(are_nested(codes, outer) for outer in clusters)
    )


def count_swept(design: Design, is_clustered: bool = False) -> int:
    """Return that count for the levels that are no columns of X."""
    if design.dummies or not design.levels:
        return 0
    if not is_clustered:
        return count(design.levels.values())
    return count(
        design.levels.values(), design.clusters.values() or [design.unit_codes()]
    )


def without_uninformative(
    design: Design,
    is_extreme: Callable[[FloatArray], BoolArray] | None = None,
    outcome: FloatArray | None = None,
    with_units: bool = False,
) -> Design:
    """Drop the rows that their levels fit exactly, until there are none.

    `is_extreme` marks the means of the `outcome` that need an infinite effect. The
    units count as a term `with_units`.
    """
    terms = [*design.levels.values(), *([design.unit_codes()] if with_units else [])]
    reason, n_kept = np.zeros(design.n_rows, dtype=np.int8), -1
    while n_kept != (n_kept := int(np.count_nonzero(is_kept := reason == 0))):
        for codes in terms:
            kept = codes if n_kept == len(codes) else codes[is_kept]
            sizes = np.bincount(kept, minlength=codes.max() + 1)
            by_level = (sizes == 1).astype(np.int8)
            if is_extreme is not None and outcome is not None:
                totals = np.bincount(codes, outcome * is_kept)
                by_level[is_extreme(totals / sizes.clip(1)) & (sizes > 1)] = 2
            if by_level.any():
                reason = np.where(reason, reason, by_level[codes])
    if not n_kept:
        raise PanelDataError(
            "Every row is alone in a level of absorb=, or is predicted perfectly by "
            "one. Use coarser levels."
        )
    if n_kept == design.n_rows:
        return design
    for code, why in enumerate((SINGLETON, SEPARATED), 1):
        if (reason == code).any():
            design = design.narrowed(reason != code, why)
            reason = reason[reason != code]
    return check_design(design)


def has_intercept(design: Design) -> bool:
    """Say whether something beside the levels can take up the outcome's level."""
    is_named = INTERCEPT in design.x_names + design.z_names
    return is_named or design.varying_periods or design.entity_effects


def _left_by_levels(design: Design, order: list[int]) -> FloatArray:
    """Return the cross-products of some common columns, free of the levels."""
    one_group, plain = np.zeros(design.n_units, np.intp), design.select([], [])
    sweep = Sweep.of(replace(plain, varying_periods=False), None, one_group)
    columns = [design.X[:, j] for j in order]
    return sweep.products(columns, sweep.fit(columns))


def without_spanned_columns(design: Design) -> Design:
    """Drop the common columns that the levels and the earlier columns span."""
    order = [j for j in design.x_priority() if design.x_names[j] != INTERCEPT]
    if not (design.levels and order):
        return design
    columns = [design.X[:, j] for j in order]
    sizes = Sweep(Levels([], []), None, design.starts, np.zeros(1, np.intp)).sizes(
        columns
    )
    if (stride := design.n_rows // _SAMPLED_ROWS) > 3:
        # What is a column's own in the rows of a few levels is its own in all.
        codes = max(design.levels.values(), key=np.max)
        some = design.take_rows(codes % stride == codes[0] % stride)
        if independent_columns(_left_by_levels(some, order), _MARGIN * sizes).all():
            return design
    spanned = np.array(order)[
        ~independent_columns(_left_by_levels(design, order), sizes)
    ]
    kept = [j for j in range(len(design.x_names)) if j not in spanned]
    return design.drop_collinear(kept, range(len(design.z_names)), "absorb=")


def spans_a_slope(design: Design, with_units: bool) -> bool:
    """Say whether the levels, perhaps with the units, span a slope in the bar."""
    varying = zip(design.z_names, design.Z.T, strict=True)
    columns = [column for name, column in varying if name != INTERCEPT]
    if not (design.sweeps_levels and columns):
        return False
    owners = np.arange(design.n_units) * (with_units or design.entity_effects)
    plain = Sweep(Levels([], []), None, design.starts, owners)
    sizes = plain.sizes(columns)
    without, beside = (
        independent_columns(each.products(columns, each.fit(columns)), sizes).sum()
        for each in (plain, replace(plain, levels=Levels.of(design)))
    )
    return bool(beside < without)


def plan_dummies(design: Design, remedy: str) -> dict[str, Dummy]:
    """Return `Design.dummies`, centred as ``TimeEffects`` are, if they are not many."""
    size = count(design.levels.values())
    limits.check_size("Levels in absorb=", size, limits.MAX_COLUMNS, remedy)
    size *= design.n_rows
    limits.check_size("Numbers in their dummies", size, limits.MAX_CELLS // 4, remedy)
    dummies, is_centred = {}, has_intercept(design)
    for name, codes in design.levels.items():
        shares = np.bincount(codes, design.total_weights) / design.total(1.0)
        for code in np.flatnonzero(shares)[int(is_centred) :].tolist():
            centre = float(shares[code]) * is_centred
            dummies[f"{ABSORB}{name}[{code}]"] = ABSORB + name, code, centre
    return dummies


def dummy_columns(
    dummies: Collection[Dummy], extra: Mapping[str, np.ndarray], n_rows: int
) -> FloatArray:
    """Return some dummies on the rows whose codes are in `extra`."""
    columns = np.empty((len(dummies), n_rows))
    for column, (key, code, centre) in zip(columns, dummies, strict=True):
        np.subtract(extra[key] == code, centre, out=column)
    return columns.T


def with_dummies(design: Design, remedy: str) -> Design:
    """Return the design with the levels as last columns, less any collinear ones."""
    if not design.sweeps_levels:
        return design
    dummies = plan_dummies(design, remedy)
    columns = dummy_columns(dummies.values(), design.extra, design.n_rows)
    design = replace(
        design,
        X=np.vstack([design.X.T, columns.T]).T,
        x_names=(*design.x_names, *dummies),
        n_absorbed=design.n_absorbed + len(dummies),
        dummies=dummies,
    )
    return check_design(design, "the other columns and absorb=")
