"""What the summary says beyond the coefficients, and the warnings that a fit gives."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.base.describe import listed
from grouppanel.families.family import Family
from grouppanel.quasibayes.record import Calibration, Fit
from grouppanel.quasibayes.solver.calibration import SEED_NOISE, covers
from grouppanel.report.content import Report, Table

_TARGETS = {
    "groups": "the group coefficients",
    "average": "the average coefficients",
    "function": "the target function",
}
_POOR_SHORTFALL = 0.05
_CHANCE_SHORTFALL = 4.0  # binomial errors: the widening and the check are both noisy
_CHAIN_NOISE = 0.07  # with which five seeds stay within 0.3 of a standard error
_NOTABLE_SHARE = 0.05


def report(
    family: Family, fit: Fit, trace_names: Sequence[str], tables: list[Table]
) -> Report:
    """Return the report; `trace_names` label the fit's diagnostics."""
    how = "given" if fit.calibration is None else "calibrated"
    facts: list[tuple[str, object]] = [
        ("Loss", family.label),
        ("Groups", fit.n_groups),
        ("Learning rate", f"{fit.learning_rate:.4g} ({how})"),
    ]
    if fit.widening > 1:
        facts.append(("Group intervals widened", f"x {fit.widening:.2f}"))
    facts += [
        ("Chains x draws", f"{fit.options.chains} x {fit.options.draws:,}"),
        ("Sweeps a draw", fit.thin),
        ("Highest R-hat", f"{np.nanmax(fit.diagnostics.r_hat):.3f}"),
        ("Lowest ESS", f"{np.nanmin(fit.diagnostics.ess_bulk):,.0f}"),
    ]
    notes = [*warnings(fit, trace_names), *_notes(family, fit)]
    return Report("Quasi-Bayesian grouped panel", facts, tables, notes)


def warnings(fit: Fit, trace_names: Sequence[str]) -> Iterator[str]:
    """Yield the worst mixing, if it is poor, and a coverage below the level."""
    diagnostics, search, faults = fit.diagnostics, fit.calibration, []
    if (worst := diagnostics.poor_r_hat) is not None:
        faults.append(
            f"R-hat is {diagnostics.r_hat[worst]:.2f} for {trace_names[worst]}"
        )
    if (worst := diagnostics.poor_ess) is not None:
        size, name = diagnostics.ess_bulk[worst], trace_names[worst]
        faults.append(f"the effective sample size is {size:.0f} for {name}")
    if faults:
        yield (
            f"The chains have not converged: {' and '.join(faults)}. Raise draws= or "
            "thin=, or ask for fewer groups; plot_trace() shows the chains."
        )
    if search and not covers(search.coverage[search.chosen], fit.options.level):
        yield (
            f"Calibration did not reach {fit.options.level:.1%} coverage of "
            f"{_TARGETS[str(fit.options.target)]}: it is "
            f"{search.coverage[search.chosen]:.1%}, so the intervals are too "
            "short. Try fewer groups or more draws, and see the result's `calibration`."
        )
    elif search:
        yield from _fresh_warnings(fit, search)
    if search and search.error_noise is not None and fit.options.may_add_resamples:
        is_noisy = (search.error_noise > SEED_NOISE) | (
            _chain_noise(fit) > _CHAIN_NOISE
        )
        if names := list(compress(trace_names, is_noisy)):
            yield (
                f"The estimates or errors of {listed(names)} may change noticeably "
                "with the seed. Raise n_boot= and draws=, and compare a few seeds."
            )


def _fresh_warnings(fit: Fit, search: Calibration) -> Iterator[str]:
    level, n_boot = fit.options.level, fit.options.n_boot
    lowest = level - _CHANCE_SHORTFALL * np.sqrt(level * (1 - level) / n_boot)
    found = {
        _TARGETS[str(fit.options.target)]: search.fresh_coverage,
        "a coefficient in params": search.fresh_params_coverage,
    }
    for what, coverage in found.items():
        if coverage is not None and coverage < lowest:
            yield (
                f"In fresh resamples, intervals covered {what} only {coverage:.0%} of "
                "the time, so they are too short. Raise n_boot=, or try fewer groups."
            )


def _chain_noise(fit: Fit) -> FloatArray:
    """Return the Monte Carlo error of `params`, in their standard errors."""
    raw = np.hstack([fit.draws.common, fit.average_effects])[:, fit.reported]
    errors = fit.coefficient_draws[:, fit.reported].std(axis=0)
    sizes = fit.diagnostics.ess_bulk[: len(errors)]
    return raw.std(axis=0) / np.sqrt(sizes) / np.where(errors > 0, errors, np.inf)


def _notes(family: Family, fit: Fit) -> Iterator[str]:
    if fit.options.samples_n_groups and 1 < fit.n_groups == fit.options.max_groups:
        yield (
            "The modal number of groups is the most that the prior allows, "
            f"{fit.n_groups}. Raise max_groups; if the mode follows, units may differ "
            "continuously (see GRE)."
        )
    yield (
        "Coefficients are posterior means, with standard deviations and equal-tailed "
        "intervals that allow for uncertain memberships."
    )
    if fit.options.counted_with is not None:
        yield (
            f"{fit.n_groups} is the modal number of groups in a first run, without "
            "membership terms or sampling weights. The intervals take it as given."
        )
    if family.has_dispersion:
        yield "The dispersion is a maximum likelihood estimate, and is held fixed."
    if fit.calibration is None:
        yield "The learning rate was given, so the intervals' coverage is unchecked."
    else:
        yield from _calibration_notes(fit, fit.calibration)
    if fit.options.samples_n_groups:
        yield (
            f"The groups are those of the {fit.is_modal.mean():.0%} of draws that have "
            f"{fit.n_groups}; params averages over all draws."
        )
    elif (empty := (fit.n_occupied < fit.n_groups).mean()) > _NOTABLE_SHARE:
        yield (
            f"A group is empty, and so drawn from the prior, in {empty:.0%} of the "
            f"draws: the data do not show {fit.n_groups} distinct groups."
        )
    if "instruments" in family.options:
        yield (
            "The GMM loss uses each unit's own moments, which pulls the coefficients "
            "towards least squares when units have few rows for each instrument."
        )


def _calibration_notes(fit: Fit, search: Calibration) -> Iterator[str]:
    options, resamples = fit.options, f"{fit.options.n_boot} resamples"
    if search.n_units < len(fit.unit_effects):
        resamples += f" of {search.n_units:,} of the units"
    if search.fresh_coverage is not None:
        yield from _checked_notes(fit, search, resamples)
        return
    before_widening = 0 if search.widening > 1 else search.chosen
    yield (
        f"In {resamples}, {100 * options.level:g}% intervals covered "
        f"{_TARGETS[str(options.target)]} {search.coverage[before_widening]:.1%} of "
        "the time."
    )
    if search.widening > 1:
        yield (
            "The bootstrap widened them, and those of params, until they covered in "
            "those same resamples: that coverage holds by construction, and is not a "
            "check. A rate low enough to cover would dissolve the groups: units may "
            "differ within groups too (see GRE)."
        )
    worst = search.params_coverage[search.chosen]
    if options.target != "average" and worst < options.level - _POOR_SHORTFALL:
        yield (
            "As intervals for the population, those of params covered as "
            f"little as {worst:.0%}; target='average' calibrates them instead."
        )


def _checked_notes(fit: Fit, search: Calibration, resamples: str) -> Iterator[str]:
    options, target = fit.options, _TARGETS[str(fit.options.target)]
    if search.widening > 1:
        yield (
            f"Intervals covered {target} {search.coverage[0]:.1%} of the time in the "
            "bootstrap, which widened them: a lower rate would blur the groups. Units "
            "may differ within groups too (see GRE)."
        )
    if search.stretching is not None:
        yield (
            "The errors of params are for the population: its draws have the "
            f"spread that their mean had in {search.n_resamples} resamples."
        )
    yield (
        f"In {resamples} that set neither the rate nor any widening, "
        f"{100 * options.level:g}% intervals covered {target} "
        f"{search.fresh_coverage:.1%} of the time, and each coefficient in params "
        f"at least {search.fresh_params_coverage:.1%}."
    )
