"""What the summary says beyond the coefficients, and the warnings that a fit gives."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray
from grouppanel.base.describe import estimated_groups_note, listed
from grouppanel.panel.design import Design
from grouppanel.report.content import Report, Table
from grouppanel.workerfirm.record import COMPONENTS, Correction, Fit

_FEW_MOVERS_AN_EFFECT = 50
# An error is large when it is over these shares of var_firm and of the wages' variance.
_OF_VAR_FIRM, _OF_WAGES = 0.2, 0.01
_MUCH_SIMILARITY = 0.3  # at which the groups miss about a tenth of var_firm
_CLOSE_CHOICE = 0.03  # about how far other groups can move the limit on the noise


def report(
    design: Design, fit: Fit, firm: str, n_movers: int, groups: pd.DataFrame | None
) -> Report:
    """Return the report; `groups` describes the groups of firms, if there are any."""
    facts: list[tuple[str, object]] = [
        (f"Firms ({firm})", int((fit.node_of_firm >= 0).sum())),
        ("Movers", n_movers),
        ("Method", fit.options.method),
    ]
    if fit.options.method == "auto":
        facts.append(("Decomposition", decomposition_method(fit)))
    if not fit.connected.all():
        facts.insert(0, ("Rows in connected set", design.counts[fit.connected].sum()))
    parts = fit.decomposition * [1, 1, 2, np.nan, 1]
    columns = {"Estimate": fit.decomposition, "Share": parts / np.nansum(parts)}
    if fit.options.jackknife or fit.correction is not None:
        columns["Uncorrected"] = fit.uncorrected
    decomposition = pd.DataFrame(columns, list(COMPONENTS))
    tables = [Table("Variance decomposition", decomposition, rank="leading")]
    title = "Worker and firm fixed effects"
    if groups is not None:
        title = "Worker and grouped firm effects"
        facts.append(("Groups of firms", len(groups)))
        source = "group_params, group_bse, group_workers"
        tables.append(Table("Groups of firms", groups, source))
    if fit.n_starts is not None:
        facts.append(
            ("Starts at the best", f"{fit.n_starts_at_best} of {fit.n_starts}")
        )
    notes = [
        *_decomposition_notes(fit, n_movers),
        *warnings(design, fit),
        *_group_notes(fit),
        *_error_notes(design, fit),
    ]
    return Report(title, facts, tables, notes)


def decomposition_method(fit: Fit) -> str:
    """Return the name of the decomposition."""
    return fit.options.method if fit.correction is None else fit.correction.method


def warnings(design: Design, fit: Fit) -> Iterator[str]:
    """Yield what was dropped, and what may be far off."""
    if (dropped := ~fit.connected).any():
        why = "that no mover links to the largest connected set"
        if fit.options.method == "leave-out":
            why = (
                "to keep the largest set that is connected without any one worker, and "
                "only workers with two or more rows"
            )
        yield (
            f"Dropped {np.sum(fit.node_of_firm < 0):,} of {len(fit.node_of_firm):,} "
            f"firms, with {dropped.sum():,} workers and "
            f"{design.counts[dropped].sum():,} rows, {why}."
        )
    if fit.by_groups_only:
        names = listed(design.x_names[j] for j in fit.by_groups_only)
        yield (
            f"An effect for every firm would absorb {names}, which only the grouping "
            "identifies: expect a bias, and standard errors that are too small. Leave "
            "out what is constant within firms."
        )
    if fit.correction is not None:
        yield from _mobility_warnings(fit.correction, fit.decomposition)


def _mobility_warnings(correction: Correction, parts: FloatArray) -> Iterator[str]:
    thin = "Mobility is too thin for leave-out, so the decomposition uses the groups"
    var_worker, var_firm, cov, _, var_resid = parts
    var_wages = var_worker + var_firm + 2 * cov + var_resid
    error = correction.var_firm_error
    if error > max(_OF_VAR_FIRM * var_firm, _OF_WAGES * var_wages):
        if correction.method == "groups":
            yield (
                f"{thin}. Even so var_firm and cov may be far off, as few movers share "
                "a firm."
            )
        else:
            yield (
                "Few movers link the firms, so the leave-out var_firm and cov may be "
                f"far off: their standard errors are about {error:.2g} or more."
            )
    if correction.similarity > _MUCH_SIMILARITY:
        yield (
            f"{thin}, which understate var_firm when workers move between similar "
            f"firms, as here (a correlation of {correction.similarity:.2f})."
        )
    noise = correction.leave_out_noise
    if noise is not None and abs(noise - 1) < _CLOSE_CHOICE:
        yield (
            "Mobility is at the limit for leave-out, so another seed may report the "
            "other decomposition. Compare method='leave-out'."
        )


def _decomposition_notes(fit: Fit, n_movers: int) -> Iterator[str]:
    correction, n_nodes = fit.correction, len(fit.node_effects)
    if correction is None:
        yield "The decomposition is of each worker's first wage, net of controls."
    elif correction.method == "leave-out":
        yield from _leave_out_notes(correction)
    else:
        yield _thin_mobility_note(correction)
    yield "The share of cov counts it twice. bootstrap() gives the parts' errors."
    if (
        correction is None
        and n_movers / n_nodes < _FEW_MOVERS_AN_EFFECT
        and n_nodes > 1
    ):
        yield (
            f"With {n_movers / n_nodes:.1f} movers for each estimated effect, noise "
            "inflates var_firm and lowers cov."
        )
    if fit.options.jackknife:
        first, second = fit.groups_in_halves
        counts = f" ({first} and {second} groups)" if fit.options.groups_firms else ""
        yield (
            "The jackknife corrects only the decomposition, each entry separately, "
            f"from two halves of every firm's workers{counts}."
        )
    var_worker, var_firm, _, corr, var_resid = fit.decomposition
    if min(var_worker, var_firm, var_resid) < 0 or abs(corr) > 1:
        yield (
            "The correction gives a negative variance or a correlation beyond one: "
            "there are too few movers to rely on it."
        )


def _leave_out_notes(correction: Correction) -> Iterator[str]:
    count = correction.n_projections
    leverages = (
        f"leverages from {count} random projections" if count else "exact leverages"
    )
    yield (
        "The decomposition is the leave-out one of Kline, Saggio and Solvsten (2020), "
        f"by match, with {leverages}. It is of wages net of controls, over the "
        f"{correction.n_rows:,} rows and {correction.n_firms:,} firms that stay "
        "connected without any one worker."
    )
    if correction.autocovariance:
        yield (
            "Movers' errors are correlated within matches, with an autocovariance of "
            f"{correction.autocovariance:.3g}. var_worker and var_resid assume the "
            "same of stayers."
        )
    else:
        yield (
            "var_worker and var_resid take stayers' errors as serially uncorrelated; "
            "what lasts of them counts in var_worker."
        )


def _thin_mobility_note(correction: Correction) -> str:
    why = f"whose set holds {correction.leave_out_share or 0:.0%} of the rows"
    if correction.leave_out_noise is not None:
        why = "which would be too noisy"
    return (
        f"Mobility is too thin for leave-out, {why}. The decomposition uses the "
        "groups, and adds the variance within them that a firm's movers share. It is "
        f"of wages net of controls, over all {correction.n_rows:,} rows and "
        f"{correction.n_firms:,} firms. What lasts of errors counts in var_worker."
    )


def _group_notes(fit: Fit) -> Iterator[str]:
    options = fit.options
    if options.groups_firms and options.n_groups is None:
        yield (
            "The number of groups follows rule (12) of Bonhomme, Lamadon and Manresa "
            f"(2017), with xi = {options.xi:g}."
        )
    if fit.on_spells:
        yield (
            "Firms are classified on all their job spells. firm_effects are the "
            "groups', so their variance is not var_firm."
        )
    if fit.n_without_stayers:
        yield (
            f"{fit.n_without_stayers:,} firm(s) have no stayer, and are classified on "
            "their movers' wages."
        )
    if options.method == "two-step":
        yield (
            "Firms that differ within a group lower var_firm, and can bias any "
            "controls. The default method allows for that."
        )


def _error_notes(design: Design, fit: Fit) -> Iterator[str]:
    options, has_controls = fit.options, len(fit.common) > 0
    if options.errors.cov_type == "cluster" and (options.groups_firms or has_controls):
        clusters = " and ".join(design.clusters) or "worker"
        yield f"Standard errors are clustered by {clusters}."
    if options.method == "auto" and has_controls:
        yield "The controls are fitted with an effect for every firm, not every group."
    if options.method == "auto" and options.errors.cov_type != "bootstrap":
        yield (
            "The groups' standard errors treat the groups as known, and so are too "
            "small. cov_type='bootstrap' classifies again."
        )
    elif options.groups_firms:
        yield estimated_groups_note(options.errors)
