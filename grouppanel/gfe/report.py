"""What a fit must tell its reader: warnings when it is made, notes in its summary."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from grouppanel._typing import BoolArray
from grouppanel.base.describe import estimated_groups_note, few_units_warnings, listed
from grouppanel.families.adaptor import UserFamily
from grouppanel.fixedeffects.estimate import needed_correction
from grouppanel.fixedeffects.instruments import excluded
from grouppanel.gfe.covariance import unclustered
from grouppanel.gfe.record import Fit, Within
from grouppanel.gfe.solver.measurements import Measurements
from grouppanel.gfe.solver.overlap import misclassified_share
from grouppanel.gfe.solver.panel import Panel
from grouppanel.inference.wald import standard_errors
from grouppanel.panel import levels
from grouppanel.panel.dynamics import lagged_outcomes
from grouppanel.panel.terms import INTERCEPT
from grouppanel.report.content import Report, Table

NOT_CONVERGED = "The likelihood did not converge: try fewer groups."
_WEAK = 10.0  # a first-stage F, by the rule of Staiger and Stock (1997)
_FEW_ROWS_A_LEVEL = 20
_LARGE_BIAS = 0.8  # in standard errors, of a rough estimate that is usually too high


def report(panel: Panel, fit: Fit, loss: float | None, tables: list[Table]) -> Report:
    """Return the report; `loss` is that of k-means, if it made the groups."""
    options, found = fit.options, fit.classification
    method = "known groups" if options.method == "known" else options.method
    facts: list[tuple[str, object]] = [
        ("Method", ", ".join(filter(None, [method, options.correction]))),
        ("Family", panel.family.label),
    ]
    if options.method != "fixed-effects":
        facts.append(("Groups", fit.whole.n_groups))
    facts.append(("Log-likelihood", fit.llf))
    if fit.ssr is not None:
        facts.append(("Sum of squared residuals", fit.ssr * panel.design.weight_scale))
    facts += [(f"First-stage F ({name})", f) for name, f in fit.first_stage.items()]
    if loss is not None:
        facts.append(("Classification loss", loss))
    if options.iterate:
        facts.append(("Iterations that moved a unit", found.n_iterations))
    if options.method == "joint" or (found.n_starts or 0) > 1:
        starts = f"{found.n_starts_at_best} of {found.n_starts}"
        facts.append(("Starts at the best", starts))
    return Report("Grouped fixed effects", facts, tables, list(_notes(panel, fit)))


def mixture_report(
    panel: Panel, fit: Fit, tables: list[Table], notes: list[str]
) -> Report:
    """Return the report of a mixture."""
    mixture = fit.mixture
    assert mixture is not None
    facts: list[tuple[str, object]] = [
        ("Method", "mixture"),
        ("Family", panel.family.label),
        ("Groups", mixture.n_groups),
        ("Log-likelihood", fit.llf),
        ("BIC", mixture.criterion("bic")),
    ]
    if fit.ssr is not None:
        n_free = panel.design.nobs - panel.n_absorbed
        facts.append(
            ("Error std. dev.", (panel.design.weight_scale * fit.ssr / n_free) ** 0.5)
        )
    if mixture.n_starts > 1:
        starts = f"{mixture.n_starts_at_best} of {mixture.n_starts}"
        facts.append(("Starts at the best", starts))
    return Report("Grouped fixed effects", facts, tables, notes)


def mixture_warnings(fit: Fit) -> Iterator[str]:
    """Yield a warning if the default for paths ran out of groups."""
    options = fit.options
    is_capped = options.n_groups == fit.whole.n_groups > 1 and not options.tries_all
    if options.selection == "aic3" and is_capped:
        yield (
            f"{options.n_groups} paths do not exhaust the differences between units, "
            "so the intervals may not cover. Raise max_groups, or let each unit keep "
            "its own level with EntityEffects."
        )


def _names(panel: Panel) -> tuple[str, ...]:
    return panel.family.common_names(panel.design) + panel.effect_names


def _in_params(panel: Panel, marked: BoolArray) -> list[str]:
    """Name the marked coefficients, or common parameters, that `params` shows."""
    shown = panel.family.reported_names(panel.design)
    return [name for name in compress(_names(panel), marked) if name in shown]


def _is_separated(panel: Panel) -> BoolArray:
    """Mark the coefficients that would be infinite without any groups."""
    found = panel.separation
    return np.isin(_names(panel), () if found is None else found.names)


def warnings(panel: Panel, fit: Fit) -> Iterator[str]:
    """Yield what was dropped, or fell short of what was asked."""
    options, whole, p = fit.options, fit.whole, len(fit.whole.common)
    if options.fell_back:
        yield (
            "The units have too few rows, or too little variation in the outcome, for "
            "effects of their own. So this is the two-step estimator, whose intervals "
            "may not cover. GRE needs less from each unit."
        )
    if weak := [name for name, f in fit.first_stage.items() if f < _WEAK]:
        yield (
            f"The instruments are weak for {listed(weak)}: the first-stage F is as low "
            f"as {min(fit.first_stage.values()):.3g}, under {_WEAK:g}. Two-stage least "
            "squares is then biased, and the intervals may not cover."
        )
    if fit.within is not None and options.chose_correction:
        yield from _doubts(panel, fit, fit.within)
    if fit.within is not None and fit.within.correction_failed:
        yield (
            "The analytical bias correction does not settle on so few rows, and is "
            "left out, so the intervals may not cover. GRE needs less from each unit."
        )
    formed = fit.classification.n_formed or whole.n_groups
    asked = options.selection == "given" and options.method in ("two-step", "within")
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
        others = "the groups" if fit.within is None else "the units' effects"
        yield f"Dropped because of collinearity with {others}: {listed(dropped)}."
    if perfect := _in_params(panel, whole.infinite[:p] & ~_is_separated(panel)[:p]):
        yield (
            f"Some outcomes are predicted perfectly, so these coefficients are "
            f"infinite: {listed(perfect)}. Leave those terms out"
            + (", or use fewer groups." if fit.within is None else ".")
        )


def _doubts(panel: Panel, fit: Fit, within: Within) -> Iterator[str]:
    """Yield the reasons why intervals from an effect for every unit may not cover."""
    design, options = panel.design, fit.options
    needed = needed_correction(design, panel.family)
    if needed and options.correction != needed:
        why = "needs time=" if design.periods is None else "needs more periods"
        if not options.chose_correction:
            why = f"is bias_correction={needed!r}"
        yield (
            "With an effect for every unit, this model has a bias of order 1/T, so the "
            f"intervals may not cover. Its correction {why}."
            + (" GRE suits short panels." if options.chose_correction else "")
        )
    is_lagged = np.isin(_names(panel), lagged_outcomes(design))
    if left := _in_params(panel, within.uncorrectable & is_lagged):
        yield (
            f"The jackknife cannot correct {listed(left)}, which a half panel does "
            "not identify, so the intervals may not cover. GRE suits short panels."
        )
    if fit.cov is not None:
        is_large = within.remaining_bias > _LARGE_BIAS * standard_errors(fit.cov)
        if names := _in_params(panel, is_large):
            yield (
                f"The panel is short for its number of units: after the correction, "
                f"{listed(names)} may keep a bias as large as the standard error, so "
                "the intervals may not cover. GRE suits short panels."
            )
    is_plain = np.pad(~within.integrated, (len(within.between), 0))
    if within.n_diverging and (names := _in_params(panel, is_plain)):
        yield (
            f"The averages of {listed(names)} leave out {within.n_diverging:,} "
            "unit(s) whose effects are infinite, and so may be biased. See GRE."
        )
    n_levels = levels.count(design.levels.values())
    if needed and n_levels * _FEW_ROWS_A_LEVEL > design.nobs:
        yield (
            f"The levels of absorb= have {design.nobs / n_levels:.0f} rows each. "
            "Their effects add a bias that is not corrected, so the intervals may not "
            "cover."
        )
    if not (design.clusters or options.errors.cov_type == "cr2"):
        estimated = _in_params(panel, np.isfinite(within.coefficients))
        counts = pd.Series(within.effective_units, _names(panel))
        yield from few_units_warnings(counts[estimated])


def average_warnings(panel: Panel, fit: Fit) -> Iterator[str]:
    """Yield warnings of the terms whose average effects mean nothing."""
    if (within := fit.within) is not None:
        if within.n_diverging and panel.effect_names != (INTERCEPT,):
            yield (
                f"{within.n_diverging:,} unit(s) have an infinite effect beside "
                "varying slopes, so these averages may be far off. See GRE."
            )
        if names := _in_params(panel, within.uncorrectable):
            yield _half_cannot_estimate(names)
        return
    lost = np.zeros(len(fit.whole.common), dtype=bool)
    for half in fit.halves:
        lost |= half.split(half.unidentified | half.infinite)[0]
    if names := _in_params(panel, lost):
        yield _half_cannot_estimate(names)
    infinite = [each.split(each.infinite)[1] for each in (fit.whole, *fit.halves)]
    terms = np.array(panel.effect_names)[np.vstack(infinite).any(axis=0)]
    if slopes := [t for t in terms if t in panel.design.z_names and t != INTERCEPT]:
        yield (
            f"A group has an infinite slope on {listed(slopes)}, so a derivative in "
            "it means nothing. Take a discrete change, or use fewer groups."
        )


def _half_cannot_estimate(names: list[str]) -> str:
    return (
        f"A half panel cannot estimate {listed(sorted(names))}, so the jackknife "
        "gives no meaningful effect of those terms."
    )


def average_notes(fit: Fit) -> Iterator[str]:
    """Yield what a table of averages says under it."""
    options = fit.options
    if options.jackknife:
        yield "Corrected by the half-panel jackknife."
    elif options.corrects_noise:
        yield "Corrected analytically for the noise in the units' estimated effects."
    if fit.within is not None:
        yield "The averages are at each unit's own effects, over a sample of units."
        return
    is_known = options.errors.cov_type not in ("bootstrap", "fixed-t")
    groups = "known" if is_known else "estimated"
    yield f"Standard errors take the units as sampled, the groups as {groups}."


def _notes(panel: Panel, fit: Fit) -> Iterator[str]:
    options = fit.options
    if fit.within is not None:
        yield from _within_notes(panel, fit, fit.within)
    yield from _method_notes(panel, fit)
    if fit.first_stage:
        yield (
            f"Two-stage least squares: {listed(fit.first_stage)} instrumented by "
            f"{listed(excluded(panel.design))}."
        )
        if fit.within is None and options.method != "known":
            yield "Units are classified on the first stage's fitted values."
    yield from warnings(panel, fit)
    if options.method != "fixed-effects":
        yield from _group_notes(panel, fit)
    if options.jackknife and fit.within is None:
        yield (
            "The half-panel jackknife, which assumes stationary data, corrects the "
            "coefficients and average effects, but not the groups or the predictions."
        )
        if left := _in_params(panel, ~fit.correctable()):
            yield f"A half cannot estimate, and so cannot correct: {listed(left)}."
    if options.errors.cov_type == "fixed-t":
        yield (
            "Standard errors are Pollard's, which allow for units near the boundary of "
            "two groups, but not for the bias that misclassifying them causes."
        )
    elif options.method not in ("known", "fixed-effects") and fit.whole.n_groups > 1:
        yield _classification_note(panel, fit)


def _classification_note(panel: Panel, fit: Fit) -> str:
    options, share = fit.options, misclassified_share(panel, fit.whole, fit.ssr)
    if fit.first_stage:
        whose = "Standard errors" if fit.within is None else "The groups' own errors"
        return estimated_groups_note(options.errors, share, whose)
    if fit.within is not None:
        whose, remedy = (
            "The groups' own errors",
            "method='mixture' sums the groups out.",
        )
        return estimated_groups_note(options.errors, share, whose, remedy)
    remedy = "cov_type='bootstrap' classifies again"
    if options.method == "joint":
        remedy += ", and 'fixed-t' allows for it in part"
    remedy += "; method='mixture' sums the groups out"
    if not panel.design.varying_periods:
        remedy += "; method='within' needs no groups for its coefficients"
    return estimated_groups_note(options.errors, share, remedy=remedy + ".")


def _within_notes(panel: Panel, fit: Fit, within: Within) -> Iterator[str]:
    options, n_units, p = fit.options, panel.design.n_units, len(within.between)
    yield "The coefficients come from a fit with an effect for every unit" + (
        ", so neither they nor their errors rest on the groups."
        if options.method == "within"
        else ". Errors of those effects come from the model."
    )
    if options.jackknife:
        cause = "the bias of a short panel"
        if lagged := lagged_outcomes(panel.design):
            cause = f"the bias from the lagged outcome, {listed(lagged)}"
        yield (
            f"The half-panel jackknife corrects {cause}. It assumes stationary data. "
            "The errors are those of the corrected estimates."
        )
        if left := _in_params(panel, within.uncorrectable):
            yield f"A half cannot estimate {listed(left)}: fitted given the others."
    elif options.analytical and not within.correction_failed:
        how = "solved as an equation" if within.is_iterated else "made in one step"
        yield f"The analytical bias correction (Fernandez-Val, 2009) is {how}."
    if not options.chose_correction:
        yield from _doubts(panel, fit, within)
    if names := _in_params(panel, within.between):
        yield (
            f"{listed(names)}: not identified within units, and so estimated by "
            "comparing the units' effects. That assumes that they are unrelated to "
            "whatever else is in those effects."
        )
    if within.n_diverging:
        yield (
            f"The outcomes of {within.n_diverging:,} unit(s) are predicted perfectly, "
            "so they say nothing of the common coefficients."
        )
    if names := _in_params(panel, np.pad(within.integrated, (p, 0))):
        yield f"The averages of {listed(names)} take the units' effects to be normal."
    is_partial = (within.n_estimated < n_units) & ~within.integrated
    for j in np.flatnonzero(is_partial & (within.n_estimated > 0)):
        trimmed = f", after trimming {within.n_trimmed[j]:,} in which it hardly moves"
        yield (
            f"{panel.effect_names[j]} is the average over the "
            f"{within.n_estimated[j]:,} of {n_units:,} units that identify it"
            + (trimmed if within.n_trimmed[j] else "")
            + "."
        )


def _method_notes(panel: Panel, fit: Fit) -> Iterator[str]:
    options, found, classify_on = fit.options, fit.classification, panel.classify_on
    if options.method == "known":
        yield "The given groups are numbered in the order of their first coefficient."
    elif options.method == "within":
        yield "Units are classified on their estimated effects."
    elif options.method not in ("joint", "fixed-effects"):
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
    if (
        options.method == "joint"
        and found.n_starts_at_best == 1
        and (found.n_starts or 0) > 1
    ):
        yield "Only one start reached the best objective: more n_starts may beat it."


def _group_notes(panel: Panel, fit: Fit) -> Iterator[str]:
    whole = fit.whole
    _, infinite = whole.split(whole.infinite)
    infinite = infinite & ~_is_separated(panel)[len(whole.common) :]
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
