"""What the summary says beyond the coefficients, and the warnings that a fit gives."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from grouppanel._errors import ConvergenceWarning, PanelWarning
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.base.describe import constant_within_units, listed
from grouppanel.families.family import IndexFamily
from grouppanel.gre.options import DEFAULT_MAX_GROUPS, RULES, Assumptions
from grouppanel.gre.record import Fit, Parameters
from grouppanel.gre.solver.gaussian import Gaussian
from grouppanel.gre.solver.likelihood import IntegratedLikelihood, column_scaling
from grouppanel.gre.solver.priors import LARGEST_RHO, NormalLayout, prior_layout
from grouppanel.grouping.likelihood import Working
from grouppanel.numerics.elimination import diagonal
from grouppanel.panel.conditioning import distances_from_zero
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT
from grouppanel.report.content import Report, Table

_NO_NOISE = "The error variance is zero: the effects fit every row, a boundary."
_RUNAWAY = (
    "The variances run away, and the coefficients with them: one binary outcome for "
    "each effect does not tell their scale, so the likelihood has no proper maximum. "
    "Write TimeEffects + (1 | id), or for a logit use approx='variational'."
)
_TOO_FEW_ROWS = "There are as many parameters as rows."
_FAR_FROM_ZERO = 300.0  # standard deviations
_RULES = {"icl": "by ICL", "bic": "by BIC", "dp": "Dirichlet process", "known": "known"}
_METHODS = {"eamp": "EAMP", "vb": "VB-EAMP", "mixture": "mixture"}
_INTEGRALS = {"laplace": "Laplace", "variational": "Jaakkola-Jordan"}


def report(
    design: Design,
    assumptions: Assumptions,
    fit: Fit,
    *,
    criteria: dict[str, float],
    groups: list[Table],
    priors: pd.DataFrame,
    classification: str | None,
    lacks_error: BoolArray,
) -> Report:
    """Return the report; `lacks_error` marks the groups with a mean that has none."""
    options, (n_groups, n_effects) = fit.options, fit.parameters.means.shape
    rule, prior = _RULES.get(str(options.n_groups)), assumptions.prior
    facts: list[tuple[str, object]] = [
        ("Family", assumptions.family.label),
        ("Prior", f"{prior}, {assumptions.cov}" if n_effects > 1 else prior),
        ("Method", _METHODS[options.method]),
        ("Groups", f"{n_groups} ({rule})" if rule else n_groups),
    ]
    if options.approx != "exact":
        default = f"{options.n_points}-point quadrature"
        facts.append(("Integration", _INTEGRALS.get(options.approx, default)))
    if fit.starts is not None:
        facts.append(("Starts near the best", "{} of {}".format(*fit.starts)))
    facts += criteria.items()
    if options.method == "vb":
        facts.append(("ELBO", float(fit.trace[-1])))
    if assumptions.mean == "zero":
        priors.insert(0, "Units", np.bincount(fit.labels, minlength=n_groups))
    elif priors.shape[1] > max(4, n_groups):
        priors = priors.T
    notes = [
        *fit.boundaries,
        *filter(None, [classification]),
        *_notes(design, assumptions, fit),
    ]
    if lacks_error.any():
        notes.append(
            f"A mean has no standard error in {_named(lacks_error)}: the group has "
            "one unit, misses a period, or has no variation in a term or the outcome."
        )
    tables = [*groups, Table("Priors", priors)]
    return Report("Grouped random effects", facts, tables, notes)


def spreads(
    design: Design, assumptions: Assumptions, parameters: Parameters
) -> dict[str, FloatArray]:
    """Return each group's spread, as named columns."""
    names, is_iid = assumptions.family.effect_names(design), assumptions.cov == "iid"

    def named(label: str, values: FloatArray, once: bool) -> dict[str, FloatArray]:
        labels = [label] if once else [f"{label}[{name}]" for name in names]
        return dict(zip(labels, values.T, strict=False))

    if (shapes := parameters.shapes) is not None:
        one_shape = len(names) == 1 or is_iid
        one_rate = len(names) == 1 or (is_iid and assumptions.mean != "free")
        with np.errstate(over="ignore"):  # an intercept may be far from the data
            rates = shapes * np.exp(-parameters.means)
        return named("shape", shapes, one_shape) | named("rate", rates, one_rate)
    covs, layout = parameters.covariances(), prior_layout(design, assumptions)
    deviations = np.sqrt(diagonal(covs))
    columns = named("sd", deviations, is_iid)
    if (rho := parameters.rho) is not None:
        columns = {"rho": rho, "sigma_v": deviations[:, 0] * np.sqrt(1 - rho**2)}
    if isinstance(layout, NormalLayout) and not design.varying_periods:
        for a, b in np.argwhere(np.tril(layout.factor_slots >= 0, -1)):
            product = deviations[:, a] * deviations[:, b]
            corr = covs[:, a, b] / np.where(product > 0, product, np.nan)
            columns[f"corr[{names[b]}, {names[a]}]"] = corr.clip(-1, 1)
    if parameters.error_variances is not None:
        columns["sigma_e"] = np.sqrt(parameters.error_variances)
    return columns


def _far_from_zero(design: Design, assumptions: Assumptions) -> list[str]:
    """Name the varying terms that the prior's form keeps nearly constant."""
    if INTERCEPT not in design.z_names or len(design.z_names) == 1:
        return []
    distances = distances_from_zero(design, column_scaling(design, assumptions))
    return [design.z_names[j] for j in np.flatnonzero(distances > _FAR_FROM_ZERO)]


def _has_one_binary_row_an_effect(design: Design, assumptions: Assumptions) -> bool:
    family = assumptions.family
    is_link = isinstance(family, IndexFamily) and not family.has_log_link
    by_period = design.varying_periods and assumptions.cov != "zero"
    return by_period and is_link and bool(np.isin(design.y, (0, 1)).all())


def _why_not_converged(fit: Fit) -> str:
    if _RUNAWAY in fit.boundaries:
        return _RUNAWAY
    if _NO_NOISE in fit.boundaries or _TOO_FEW_ROWS in fit.boundaries:
        return (
            "The rows are too few for this model, which can fit them exactly, so its "
            "likelihood has no proper maximum. Use fewer terms or groups."
        )
    return (
        "Raise max_iter, simplify the model, or look for a regressor that fits some "
        "rows exactly."
    )


def warnings(
    design: Design, assumptions: Assumptions, fit: Fit
) -> Iterator[tuple[str, type[Warning]]]:
    """Yield what went wrong, or may have, and its category."""
    options = fit.options
    if options.approx == "laplace" and _has_one_binary_row_an_effect(
        design, assumptions
    ):
        message = (
            "Laplace's approximation is unreliable when each effect has one binary "
            "outcome: its variances may run away. For a logit, use "
            "approx='variational'."
        )
        yield message, PanelWarning
    if far := _far_from_zero(design, assumptions):
        message = (
            f"Far from zero, the effect of {listed(far)} can hardly be told from the "
            "intercept's while the two are held uncorrelated, so the errors are "
            "unreliable. Use center(), or let them be correlated."
        )
        yield message, PanelWarning
    asked = options.n_groups if fit.mixture is None else None
    if isinstance(asked, int) and len(fit.shares) < asked:
        message = (
            f"Only {len(fit.shares)} of the {options.n_groups} groups have members: "
            "the others were dropped. Ask for fewer groups."
        )
        yield message, PanelWarning
    if options.is_default:
        for message in _stand_in_notes(design, assumptions, fit):
            yield message, PanelWarning
    wanted = options.is_default and options.errors.cov_type != "bootstrap"
    if wanted and len(fit.shares) > 1 and not fit.allows_for_classification:
        message = (
            "The groups overlap too much for a sandwich to allow for it, so the errors "
            "treat them as known and may be too small. Use cov_type='bootstrap'."
        )
        yield message, PanelWarning
    if not fit.converged:
        steps, why = len(fit.trace) - 1, _why_not_converged(fit)
        yield f"GRE did not converge in {steps} iterations. {why}", ConvergenceWarning
    elif _RUNAWAY in fit.boundaries:
        yield _RUNAWAY, PanelWarning


def boundaries(
    likelihood: IntegratedLikelihood, working: Working, rho: FloatArray | None
) -> Iterator[str]:
    """Yield a sentence for each boundary that the estimates lie on."""
    sum_only = likelihood.assumptions.identifies_only_sum(likelihood.design)
    if sum_only:
        yield (
            "Only the sum of the effects' and the errors' variance is identified, so "
            "the sum is reported. A number in variance= fixes the split."
        )
    elif likelihood.assumptions.cov == "zero":
        yield "The covariances are held at zero: this is grouped fixed effects."
    else:
        variances = likelihood.layout.principal_variances(working.by_group)
        variances = variances / likelihood.noise
        if (collapsed := variances.max(axis=1) < 1e-7).any():
            yield (
                f"The effects do not vary within {_named(collapsed)}: a boundary, "
                "where GRE is grouped fixed effects."
            )
        if (singular := (variances.min(axis=1) < 1e-7) & ~collapsed).any():
            yield (
                f"The covariance of the effects is singular in {_named(singular)}: a "
                "boundary fit."
            )
    if rho is not None and (held := np.abs(rho) > LARGEST_RHO - 1e-6).any():
        yield f"Rho is at its bound, {LARGEST_RHO} in size, in {_named(held)}."
    if likelihood.count_parameters(len(working.by_group)) >= likelihood.design.nobs:
        yield _TOO_FEW_ROWS
    if not isinstance(likelihood, Gaussian):
        if _has_one_binary_row_an_effect(likelihood.design, likelihood.assumptions):
            largest = likelihood.layout.principal_variances(working.by_group).max()
            if largest > (likelihood.effect_limit / 2) ** 2:
                yield _RUNAWAY
        return
    if likelihood.has_no_noise(working):
        yield _NO_NOISE
    if (at_floor := likelihood.is_at_floor(working)).any():
        floor = likelihood.variance_floor * likelihood.scaling.y_scale**2
        floor *= likelihood.design.weight_scale
        yield (
            f"The {'' if sum_only else 'error '}variance is at its floor, {floor:.3g}, "
            f"in {_named(at_floor)}. If such a group is small, it may be spurious."
        )


def _stand_in_notes(
    design: Design, assumptions: Assumptions, fit: Fit
) -> Iterator[str]:
    options = fit.options
    is_hard = options.method == "eamp" and options.groups is None
    if len(fit.shares) == 1 or not is_hard or assumptions.mean == "zero":
        return
    if constant := constant_within_units(design):
        yield (
            "The groups can stand in for a regressor that is constant within units "
            f"({listed(constant)}), so its standard error may be far too small."
        )


def _notes(design: Design, assumptions: Assumptions, fit: Fit) -> Iterator[str]:
    options, n_groups = fit.options, len(fit.shares)
    yield from _stand_in_notes(design, assumptions, fit)
    if options.is_default and n_groups == 1 and design.unit_terms:
        yield (
            "ICL finds no groups beyond what the units' means explain. n_groups='icl' "
            "looks for them without those terms."
        )
    limit = options.max_groups or min(DEFAULT_MAX_GROUPS, design.n_units)
    if options.n_groups in RULES and n_groups == limit > 1 and fit.mixture is None:
        yield "The criterion is best at the most groups tried: raise max_groups."
    if assumptions.prior == "gamma" and assumptions.mean != "zero":
        yield "A group's coefficient is the log of the mean of its gamma effect."
    if options.approx == "variational":
        yield "The log-likelihood is a lower bound, which understates variances."


def _named(marked: BoolArray) -> str:
    """Return "group 2", "groups 0, 2" or "12 groups"."""
    groups = np.flatnonzero(marked)
    if len(groups) > 8:
        return f"{len(groups)} groups"
    return f"{'groups' if len(groups) > 1 else 'group'} {', '.join(map(str, groups))}"
