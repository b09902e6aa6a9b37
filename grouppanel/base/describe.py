"""What every summary says, and the phrases that several estimators share."""

from collections.abc import Iterable

from grouppanel.base.options import Errors
from grouppanel.panel.design import Design


def listed(items: Iterable[object], most: int = 6) -> str:
    """Return "a, b, c", cut short if there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def estimated_groups_note(errors: Errors) -> str:
    """Return what the standard errors make of groups that were estimated."""
    if errors.cov_type == "bootstrap":
        return "The groups are classified again in each resample."
    return (
        "Standard errors treat the groups as known, and those of the groups are too "
        "small when groups overlap. cov_type='bootstrap' classifies again."
    )


def facts(design: Design) -> list[tuple[str, object]]:
    """Return the formula and the panel's shape."""
    counts, source = design.counts, design.source
    periods = f"{counts.min():,} / {counts.mean():,.1f} / {counts.max():,}"
    formula = [] if source is None else [("Formula", source.request.formula)]
    return [
        *formula,
        ("Rows", design.n_rows),
        (f"Units ({design.units.name})", design.n_units),
        ("Periods min/avg/max", periods),
        ("Rows dropped", sum(design.sample.missing.values())),
    ]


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
    if sample.collinear:
        found.append(f"Dropped because of collinearity: {', '.join(sample.collinear)}.")
    if sample.outcome_one is not None:
        found.append(f"The outcome is 1 where {design.y_name} is {sample.outcome_one}.")
    absorbed = {"unit": design.entity_effects, "period": design.n_absorbed}
    kinds = [kind for kind, present in absorbed.items() if present]
    if kinds:
        found.append(f"{' and '.join(kinds).capitalize()} effects are absorbed.")
    return found
