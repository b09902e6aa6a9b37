"""What every summary says, and the phrases that several estimators share."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from grouppanel.base.options import Errors
from grouppanel.inference.clusters import Clusters
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.times import fitted_axis
from grouppanel.panel.within import are_nested, varies_within

_OVERLAP = 0.01  # the share of misclassified units that makes groups overlap
_FEW_UNITS, _FEW_CLUSTERS = 10, 30
_SEED_MOVE = 0.3


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return "a, b, c", cut short if there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def constant_within_units(design: Design) -> list[str]:
    """Name the formula's common regressors that never change within a unit."""
    return [
        name
        for name, column in zip(design.x_names, design.X.T, strict=True)
        if name != INTERCEPT
        and name in design.outside_names
        and not varies_within(column, design.starts)
    ]


def estimated_groups_note(
    errors: Errors,
    misclassified: float | None = None,
    whose: str = "Standard errors",
    remedy: str = "cov_type='bootstrap' classifies again.",
) -> str:
    """Return what the standard errors make of groups that were estimated.

    `misclassified` is the expected share of units in the wrong group, if it is known.
    """
    if errors.cov_type == "bootstrap":
        return "The groups are classified again in each resample."
    known = f"{whose} treat the groups as known"
    if misclassified is None:
        return f"{known}, and are too small if the groups overlap. {remedy}"
    if misclassified < _OVERLAP:
        return f"{known}. The groups are well apart, so that matters little."
    return (
        f"{known}, but the groups overlap (about {misclassified:.0%} of the units may "
        f"belong in another), so they are too small. {remedy}"
    )


def few_units_warnings(effective_units: pd.Series) -> Iterator[str]:
    """Yield a warning if some coefficients rest on too few units to cluster by."""
    few = effective_units[effective_units < _FEW_UNITS].sort_values()
    if len(few):
        yield (
            f"Few units inform {listed(few.index)}: in effect, as few as "
            f"{few.iloc[0]:.1f}. Errors that are clustered by unit are then too small, "
            "so the intervals may not cover."
        )


def few_clusters_warnings(clusters: Clusters, errors: Errors) -> Iterator[str]:
    """Yield a warning if the errors rest on few clusters."""
    if clusters.count >= _FEW_CLUSTERS:
        return
    few = f"There are few clusters ({clusters.count})"
    if errors.cov_type == "cr2":
        yield f"{few}. CR2 allows for that, but do not rely on a test with df below 4."
    else:
        yield (
            f"{few}, so the errors may be too small and the intervals may not cover. "
            "cov_type='cr2' allows for that, in MixedCoefREML and Gaussian GFE."
        )


def seed_warnings(moves: pd.Series, remedy: str) -> Iterator[str]:
    """Yield a warning if rival fits move some of `params` far, in standard errors."""
    if len(moved := moves.index[moves > _SEED_MOVE]):
        yield (
            "Few starts agree, and groupings that fit almost as well move "
            f"{listed(moved)} by up to {moves.max():.1f} standard errors, so the "
            f"result may depend on the seed. {remedy}"
        )


def separating_terms_warnings(terms: Sequence[str]) -> Iterator[str]:
    """Yield a warning if membership terms separate the groups."""
    if terms:
        yield (
            f"Separation in membership=: at some values of {listed(terms)} a group has "
            "no units, so the likelihood gives no finite coefficient. A weak prior "
            "keeps it finite: read its sign, and not its size or its error."
        )


def facts(design: Design) -> list[tuple[str, object]]:
    """Return the formula and the panel's shape."""
    counts, source = design.unit_nobs, design.source
    periods = f"{counts.min():,} / {counts.mean():,.1f} / {counts.max():,}"
    formula = [] if source is None else [("Formula", source.request.formula)]
    step = []
    if (axis := fitted_axis(source)) is not None:
        length = "irregular" if axis.ticks is None else str(axis.step)
        step.append((f"Time step ({axis.labels.name})", length))
    given = {} if source is None else source.request.multipliers
    multipliers = [
        (key.rstrip("=").replace("_", " ").capitalize(), text)
        for key, text in given.items()
    ]
    absorbed = [
        (f"Absorbed levels ({name})", levels.count([codes]) + 1)
        for name, codes in design.levels.items()
    ]
    dropped = [*design.sample.missing.values(), *design.sample.dropped.values()]
    return [
        *formula,
        ("Rows", design.nobs),
        (f"Units ({design.units.name})", design.n_units),
        ("Periods min/avg/max", periods),
        *step,
        ("Rows dropped", sum(dropped)),
        *multipliers,
        *absorbed,
    ]


def _absorbed_units_notes(design: Design) -> Iterator[str]:
    """Yield a note if some levels leave nothing to the bar's intercept."""
    source = design.source
    if source is None or source.request.second_unit or INTERCEPT not in design.z_names:
        return
    for name, codes in design.levels.items():
        if are_nested(codes, design.unit_codes()):
            yield (
                f"The levels of {name} lie within units, so they take up the units' "
                "intercepts. Read nothing into their groups, variance or mean's error."
            )


def notes(design: Design) -> list[str]:
    """Return what was dropped, absorbed or recoded."""
    sample, found = design.sample, []
    if sample.missing:
        causes = ", ".join(f"{name} ({n:,})" for name, n in sample.missing.items())
        lost = (
            f" {sample.lost_units:,} unit(s) had no row left."
            if sample.lost_units
            else ""
        )
        found.append(f"Rows dropped for a missing value of: {causes}.{lost}")
    found += [f"{n:,} row(s) dropped as {why}." for why, n in sample.dropped.items()]
    if sample.collinear:
        found.append(f"Dropped because of collinearity: {', '.join(sample.collinear)}.")
    if sample.outcome_one is not None:
        found.append(f"The outcome is 1 where {design.y_name} is {sample.outcome_one}.")
    if design.is_condensed:
        found.append(
            "Fitted from a Dask frame. The result holds no rows, only each unit's "
            "means and cross-products."
        )
    found += _absorbed_units_notes(design)
    absorbed = {"unit": design.entity_effects, "period": design.has_time_effects}
    kinds = [kind for kind, present in absorbed.items() if present]
    if kinds:
        found.append(f"{' and '.join(kinds).capitalize()} effects are absorbed.")
    return found
