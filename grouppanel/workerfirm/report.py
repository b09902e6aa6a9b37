"""What the summary says beyond the coefficients, and the warning that a fit gives."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from grouppanel.base.describe import estimated_groups_note
from grouppanel.panel.design import Design
from grouppanel.report.content import Report, Table
from grouppanel.workerfirm.record import COMPONENTS, Fit

_FEW_MOVERS_AN_EFFECT = 50


def report(
    design: Design, fit: Fit, firm: str, n_movers: int, groups: pd.DataFrame | None
) -> Report:
    """Return the report; `groups` describes the groups of firms, if there are any."""
    facts: list[tuple[str, object]] = [
        (f"Firms ({firm})", int((fit.node_of_firm >= 0).sum())),
        ("Movers", n_movers),
        ("Method", fit.options.method),
    ]
    if not fit.connected.all():
        facts.insert(0, ("Rows in connected set", design.counts[fit.connected].sum()))
    parts = fit.decomposition * [1, 1, 2, np.nan, 1]
    columns = {"Estimate": fit.decomposition, "Share": parts / np.nansum(parts)}
    if fit.options.jackknife:
        columns["Uncorrected"] = fit.uncorrected
    decomposition = pd.DataFrame(columns, list(COMPONENTS))
    tables = [Table("Variance decomposition", decomposition, complete=True)]
    title = "Worker and firm fixed effects"
    if groups is not None:
        title = "Worker and grouped firm effects"
        facts.append(("Groups of firms", len(groups)))
        tables.append(Table("Groups of firms", groups))
    return Report(title, facts, tables, list(_notes(design, fit, n_movers)))


def warnings(design: Design, fit: Fit) -> Iterator[str]:
    """Yield what was dropped."""
    if (dropped := ~fit.connected).any():
        yield (
            f"Dropped {np.sum(fit.node_of_firm < 0):,} of {len(fit.node_of_firm):,} "
            f"firms, with {dropped.sum():,} workers and "
            f"{design.counts[dropped].sum():,} rows, that no mover links to the "
            "largest connected set."
        )


def _notes(design: Design, fit: Fit, n_movers: int) -> Iterator[str]:
    options, n_nodes = fit.options, len(fit.node_effects)
    two_step = options.method == "two-step"
    yield (
        "The decomposition is of each worker's first wage, net of controls; the share "
        "of cov counts it twice. bootstrap() gives its standard errors."
    )
    yield from warnings(design, fit)
    if two_step and options.n_groups is None:
        yield (
            "The number of groups follows rule (12) of Bonhomme, Lamadon and Manresa "
            f"(2017), with xi = {options.xi:g}."
        )
    if options.errors.cov_type == "cluster" and (two_step or len(fit.common)):
        yield "Standard errors are clustered by worker."
    if two_step:
        yield estimated_groups_note(options.errors)
    if fit.n_without_stayers:
        yield (
            f"{fit.n_without_stayers:,} firm(s) have no stayer, and are classified on "
            "their movers' wages."
        )
    if n_movers / n_nodes < _FEW_MOVERS_AN_EFFECT and n_nodes > 1:
        yield (
            f"With {n_movers / n_nodes:.1f} movers for each estimated effect, noise "
            "inflates var_firm and lowers cov."
        )
    if options.jackknife:
        first, second = fit.groups_in_halves
        counts = f" ({first} and {second} groups)" if two_step else ""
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
