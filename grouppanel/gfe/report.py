"""What a fit must tell its reader: warnings when it is made, notes in its summary."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from grouppanel._typing import BoolArray
from grouppanel.base.describe import estimated_groups_note, listed
from grouppanel.families.adaptor import UserFamily
from grouppanel.gfe.covariance import unclustered
from grouppanel.gfe.options import Options
from grouppanel.gfe.record import Fit
from grouppanel.gfe.solver.measurements import Measurements
from grouppanel.gfe.solver.panel import Panel
from grouppanel.panel.terms import INTERCEPT
from grouppanel.report.content import Report, Table

NOT_CONVERGED = "The likelihood did not converge: try fewer groups."


def report(panel: Panel, fit: Fit, loss: float | None, tables: list[Table]) -> Report:
    """Return the report; `loss` is that of k-means, if it made the groups."""
    options, found = fit.options, fit.classification
    method = "known groups" if options.method == "known" else options.method
    facts: list[tuple[str, object]] = [
        ("Method", f"{method}, jackknife" if options.jackknife else method),
        ("Family", panel.family.label),
        ("Groups", fit.whole.n_groups),
        ("Log-likelihood", fit.llf),
    ]
    if fit.ssr is not None:
        facts.append(("Sum of squared residuals", fit.ssr))
    if loss is not None:
        facts.append(("Classification loss", loss))
    if options.iterate:
        facts.append(("Iterations that moved a unit", found.n_iterations))
    if options.method == "joint":
        starts = f"{found.n_starts_at_best} of {found.n_starts}"
        facts.append(("Starts at the best", starts))
    return Report("Grouped fixed effects", facts, tables, list(_notes(panel, fit)))


def _in_params(panel: Panel, marked: BoolArray) -> list[str]:
    """Name the marked coefficients, or common parameters, that `params` shows."""
    names = panel.family.common_names(panel.design) + panel.effect_names
    shown = panel.family.reported_names(panel.design)
    return [name for name in compress(names, marked) if name in shown]


def warnings(panel: Panel, fit: Fit) -> Iterator[str]:
    """Yield what was dropped, or fell short of what was asked."""
    options, whole, p = fit.options, fit.whole, len(fit.whole.common)
    formed = fit.classification.n_formed or whole.n_groups
    asked = options.selection == "given" and options.method == "two-step"
    if asked and formed < options.n_groups:
        yield (
            f"There are {formed} groups, not the {options.n_groups} asked for: the "
            "moments take no more distinct values."
        )
    if whole.n_groups < formed:
        yield f"Iteration emptied {formed - whole.n_groups} of {formed} groups."
    if fit.classification.capped and options.selection == "noise":
        yield (
            f"The rule for the number of groups asks for more than max_groups="
            f"{options.n_groups}. Raise that or xi, or classify on fewer moments."
        )
    if dropped := _in_params(panel, whole.unidentified[:p]):
        yield f"Dropped because of collinearity with the groups: {listed(dropped)}."
    if perfect := _in_params(panel, whole.infinite[:p]):
        yield (
            f"Some outcomes are predicted perfectly, so these coefficients are "
            f"infinite: {listed(perfect)}. Leave those terms out, or use fewer groups."
        )


def average_warnings(panel: Panel, fit: Fit) -> Iterator[str]:
    """Yield warnings of the terms whose average effects mean nothing."""
    lost = np.zeros(len(fit.whole.common), dtype=bool)
    for half in fit.halves:
        lost |= half.split(half.unidentified | half.infinite)[0]
    if names := _in_params(panel, lost):
        yield (
            f"A half panel cannot estimate {listed(sorted(names))}, so the jackknife "
            "gives no meaningful effect of those terms."
        )
    infinite = [each.split(each.infinite)[1] for each in (fit.whole, *fit.halves)]
    terms = np.array(panel.effect_names)[np.vstack(infinite).any(axis=0)]
    if slopes := [t for t in terms if t in panel.design.z_names and t != INTERCEPT]:
        yield (
            f"A group has an infinite slope on {listed(slopes)}, so a derivative in "
            "it means nothing. Take a discrete change, or use fewer groups."
        )


def average_notes(options: Options) -> Iterator[str]:
    """Yield what a table of averages says under it."""
    if options.jackknife:
        yield "Corrected by the half-panel jackknife."
    groups = "estimated" if options.errors.cov_type == "bootstrap" else "known"
    yield f"Standard errors take the units as sampled, the groups as {groups}."


def _notes(panel: Panel, fit: Fit) -> Iterator[str]:
    yield from _method_notes(panel, fit)
    yield from warnings(panel, fit)
    yield from _group_notes(panel, fit)
    if fit.options.jackknife:
        yield (
            "The half-panel jackknife, which assumes stationary data, corrects the "
            "coefficients and average effects, but not the groups or the predictions."
        )
        if left := _in_params(panel, ~fit.correctable()):
            yield f"A half cannot estimate, and so cannot correct: {listed(left)}."
    if fit.options.method != "known":
        yield estimated_groups_note(fit.options.errors)


def _method_notes(panel: Panel, fit: Fit) -> Iterator[str]:
    options, found, classify_on = fit.options, fit.classification, panel.classify_on
    if options.method == "known":
        yield "The given groups are numbered in the order of their first coefficient."
    elif options.method != "joint":
        if isinstance(classify_on, Measurements):
            what = "outside measurements" if classify_on.outside else "means"
        else:
            what = {"ecdf": "distributions"}.get(classify_on, classify_on)
        variables = (name.split(" <= ")[0] for name in panel.moments.names)
        if classify_on == "paths":
            variables = (name.rpartition("[")[0] or name for name in variables)
        names = listed(dict.fromkeys(variables))
        yield f"Units are classified on their {what} of {names}."
    if found.classes is not None:
        counts = listed(found.classes.max(axis=0) + 1)
        yield f"The moments have {counts} classes; a group is a combination of them."
    if options.selection == "noise":
        yield (
            "The number of groups is the least whose k-means loss is within xi="
            f"{options.xi:g} times the noise in the moments."
        )
    if options.selection == "bic":
        yield (
            "The BIC of Bonhomme and Manresa (2015) chose among 1 to "
            f"{options.n_groups} groups."
        )
        if found.capped:
            yield "BIC is lowest at the limit: try a higher max_groups."
    if found.n_starts_at_best == 1 and (found.n_starts or 0) > 1:
        yield "Only one start reached the best objective: more n_starts may beat it."


def _group_notes(panel: Panel, fit: Fit) -> Iterator[str]:
    whole = fit.whole
    _, infinite = whole.split(whole.infinite)
    if len(groups := np.flatnonzero(infinite.any(axis=1))):
        yield (
            f"Outcomes are predicted perfectly in group(s) {listed(groups)} "
            f"({whole.sizes[groups].sum():,} units), which have an infinite effect. "
            "Averages in the table are over the finite effects."
        )
    _, lacking = whole.split(whole.unidentified)
    if len(groups := np.flatnonzero(lacking.any(axis=1))):
        terms = np.array(panel.effect_names)[lacking.any(axis=0)]
        filled = " For all other purposes they are taken at the other groups' average."
        yield (
            f"Group(s) {listed(groups)} ({whole.sizes[groups].sum():,} units) cannot "
            f"identify {listed(terms)}. Those effects are NaN."
            + ("" if isinstance(panel.family, UserFamily) else filled)
        )
    if alone := int(unclustered(fit).sum()):
        yield f"{alone:,} group(s) of one unit have no clustered standard errors."
