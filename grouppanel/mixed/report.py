"""What the summary says beyond the coefficients, and the warnings that a fit gives."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from grouppanel._errors import ConvergenceWarning, PanelDataError, PanelWarning, warn
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.mixed.options import EXACT
from grouppanel.mixed.record import Fit
from grouppanel.panel.design import Design
from grouppanel.panel.statistics import UnitStatistics
from grouppanel.report.content import Report, Table

NO_KENWARD_ROGER = (
    "The sample is too small for Kenward and Roger's F approximation to these "
    "restrictions, so Satterthwaite's degrees of freedom are used."
)
_NO_REGRESSION = "too few rows, a varying term that does not vary, or an exact fit"
_METHODS = {
    "reml": "REML",
    "ml": "ML",
    "em": "EM-REML",
    "swamy": "Swamy GLS",
    "mg": "mean group",
}
_DDF = {
    "kenward-roger": "Kenward-Roger",
    "satterthwaite": "Satterthwaite",
    "cluster": "clusters - 1",
    "swamy": "units - 1",
    "normal": "none (normal)",
}
# Rows beyond the varying terms, below which a unit's own variance is mostly noise.
_SHORT_PANEL = 10


def report(
    design: Design,
    fit: Fit,
    panel: UnitStatistics,
    *,
    criteria: dict[str, float],
    variance_errors: tuple[FloatArray, FloatArray],
    is_identified: bool,
) -> Report:
    """Return the facts, the variance components and the notes."""
    method = fit.options.method
    facts: list[tuple[str, object]] = [
        ("Method", _METHODS[method]),
        ("Error variance", "common" if fit.has_variance is None else "by unit"),
        ("Degrees of freedom", _DDF[fit.options.ddf]),
    ]
    if fit.units_left_out:
        facts.insert(0, ("Units left out", fit.units_left_out))
    if not np.isnan(fit.llf):
        label = "Log-likelihood" if method == "ml" else "Log-likelihood (REML)"
        facts += [(label, fit.llf), *criteria.items()]
    frame = _variance_components(design, fit, *variance_errors)
    table = Table("Variance components", frame, "cov_re, cov_re_bse, scale")
    notes = list(_notes(fit, panel, is_identified))
    return Report("Mixed fixed and random coefficients", facts, [table], notes)


def warnings(fit: Fit, panel: UnitStatistics) -> Iterator[tuple[str, type[Warning]]]:
    """Yield each warning, with its category."""
    if _is_too_short(fit, panel):
        method = "" if fit.options.method in EXACT else " and REML"
        message = (
            "Unit-specific error variances need a long panel, but the median unit has "
            f"{np.median(panel.counts):g} rows for {panel.q} varying term(s), so tests "
            f"will reject too often. Prefer variance='common'{method}."
        )
        yield message, PanelWarning
    if not fit.converged:
        message = (
            f"The fit did not converge in {fit.iterations:,} iteration(s). Raise "
            "max_iter, or put fewer terms in the bar."
        )
        yield message, ConvergenceWarning


def warn_of_left_out(units: pd.Index, usable: BoolArray, user: str) -> None:
    """Say which units have no regression for `user`; refuse if under two have one."""
    count = f"{np.sum(~usable):,} of {len(units):,}"
    if usable.sum() < 2:
        raise PanelDataError(
            f"{user} needs a separate regression for at least two units, but {count} "
            f"have {_NO_REGRESSION}. Put fewer terms in the bar, or rely on "
            "method='reml'."
        )
    if not usable.all():
        warn(
            f"{user} leaves out {count} units, such as "
            f"{units.name}={units[usable.argmin()]}: they have {_NO_REGRESSION}."
        )


def _is_too_short(fit: Fit, panel: UnitStatistics) -> bool:
    """Return whether the fit weights units by variances that are mostly noise."""
    is_weighted = fit.has_variance is not None and fit.options.method != "mg"
    return is_weighted and bool(np.median(panel.within_df) < _SHORT_PANEL)


def _variance_components(
    design: Design, fit: Fit, errors: FloatArray, scale_errors: FloatArray
) -> pd.DataFrame:
    """Return the variances, then the covariances, then the error variance."""
    cov = fit.effects_root @ fit.effects_root.T
    names, sds, rows = design.z_names, np.sqrt(cov.diagonal()), {}
    for j, name in enumerate(names):
        rows[f"var({name})"] = cov[j, j], errors[j, j], sds[j], np.nan
    for block in design.blocks:
        for i, j in combinations(block, 2):
            corr = cov[i, j] / (sds[i] * sds[j]) if sds[i] * sds[j] else np.nan
            rows[f"cov({names[i]}, {names[j]})"] = cov[i, j], errors[i, j], np.nan, corr
    variances = design.weight_scale * fit.variances
    if fit.has_variance is None:
        scale, error = variances[0], design.weight_scale * scale_errors[0]
        rows["var(residual)"] = scale, error, np.sqrt(scale), np.nan
    else:
        for label in ("min", "median", "max"):
            scale = getattr(np, label)(variances)
            rows[f"var(residual), {label}"] = scale, np.nan, np.sqrt(scale), np.nan
    columns = ["Estimate", "Std. err.", "Std. dev.", "Corr."]
    return pd.DataFrame(rows, index=columns).T.dropna(axis=1, how="all")


def _notes(fit: Fit, panel: UnitStatistics, is_identified: bool) -> Iterator[str]:
    method = fit.options.method
    if fit.singular:
        yield (
            f"The fit is {'near' if method == 'em' else 'on'} the boundary: the "
            "covariance of the random coefficients is singular (a variance of zero, or "
            "a perfect correlation). The coefficients stand, but the variance "
            "components' standard errors give no valid interval."
        )
    if fit.no_noise:
        yield (
            "The fit is on the boundary: the error variance is zero, as no unit has "
            "more rows than varying terms."
        )
    if not is_identified:
        yield (
            "The variance components are not separately identified: other values fit "
            "as well, with the same fixed coefficients but other unit_params."
        )
    if fit.fell_back:
        yield (
            "Swamy's unbiased covariance was not positive semi-definite, so that of "
            "the units' own estimates is used. It overstates the variances, and the "
            "standard errors with them."
        )
    if method == "mg" or fit.options.swamy_cov == "consistent":
        yield (
            "The variances are those of the units' own estimates, sampling error "
            "included."
        )
    if method == "em":
        yield "EM-REML does not maximise the restricted likelihood exactly."
    if fit.units_left_out:
        yield (
            f"{fit.units_left_out:,} unit(s), with {fit.rows_left_out:,} rows, are "
            f"left out: they have {_NO_REGRESSION}."
        )
    if fit.has_variance is not None and not fit.has_variance.all():
        yield (
            f"{np.sum(~fit.has_variance):,} unit(s) are too short for an error "
            "variance of their own, or are fitted exactly. They share the pooled "
            "variance of the panel."
        )
    if _is_too_short(fit, panel):
        yield "With unit variances on so short a panel, tests reject too often."
