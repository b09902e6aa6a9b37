"""What the model assumes and how it is fitted, checked."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from grouppanel._errors import (
    PanelDataError,
    check_between,
    check_choice,
    check_count,
    warn,
)
from grouppanel._records import record
from grouppanel._typing import IntArray
from grouppanel.base.correlated import check_correlated
from grouppanel.base.options import (
    Errors,
    check_n_groups,
    known_groups,
    optional_count,
    refuse,
)
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import EVENT, get_family
from grouppanel.families.family import Family
from grouppanel.grouping import membership
from grouppanel.inference.clusters import Clusters
from grouppanel.panel import rank
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_VARYING, check_group_count, check_size
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.times import fitted_axis

RULES = ("icl", "bic", "dp")
DEFAULT_MAX_GROUPS = 25
_MOST_PERIODS = 500  # of a Gaussian or gamma model whose covariance is not full
# Quadrature's default points a dimension, by the number of varying terms.
_POINTS = {1: 25, 2: 11, 3: 7, 4: 5}
_MOST_NODES = 20_000
_MOST_POINTS = 100


@record("gre.assumptions")
class Assumptions:
    """The options of ``GRE.from_formula``, with their defaults worked out."""

    family: Family
    prior: str
    cov: str
    mean: str
    variance: str | float
    correlated: bool | str = False

    def identifies_only_sum(self, design: Design) -> bool:
        """Say whether period effects and errors have one variance between them."""
        estimated = self.family.is_least_squares and isinstance(self.variance, str)
        return estimated and design.varying_periods and self.cov not in ("ar1", "zero")


@record("gre.options")
class Options:
    """How the model is fitted."""

    errors: Errors
    n_groups: int | str  # a number, one of RULES, or "known"
    groups: IntArray | None  # each unit's, if they are known
    max_groups: int | None
    method: str
    approx: str  # "exact", if the integrals have a closed form
    n_points: int
    n_starts: int | None
    max_iter: int
    concentration: float | None
    is_default: bool = False  # whether the estimator was left to the library


def check_family(
    family: Any, exposure: Any, *, event: Any, threshold: Any, trials: Any
) -> Family:
    """Return the family that the options describe."""
    chosen = get_family(
        "family",
        family,
        lambda f: f.is_likelihood,
        event=event,
        threshold=threshold,
        trials=trials,
    )
    if exposure is not None and "exposure" not in chosen.options:
        warn(
            f"The {chosen.label} family has no exposure, so the log of exposure= is "
            "added to the index. Give that log as offset= instead."
        )
    return chosen


def with_events(design: Design, key: str) -> Design:
    """Return the design with the column `key` where a duration looks for events."""
    values = design.extra[key].reshape(design.n_rows, -1)[:, -1]
    if values.dtype.kind != "f":
        raise PanelDataError(f"event={key!r} must hold 0 and 1, or False and True.")
    return replace(design, extra=design.extra | {EVENT: np.ascontiguousarray(values)})


def check_assumptions(
    design: Design,
    family: Family,
    *,
    prior: Any,
    cov: Any,
    mean: Any,
    variance: Any,
    correlated: Any,
) -> tuple[Design, Assumptions]:
    """Return the design of common columns, and the options with none left as None."""
    check_choice("prior", prior, (None, "normal", "gamma"))
    check_choice("cov", cov, (None, "full", "diagonal", "iid", "ar1", "zero"))
    check_choice("mean", mean, ("free", "constant", "zero"))
    _check_effects(design, family, cov, mean)
    if design.varying_periods:
        independent = cov in (None, "diagonal", "iid")
    else:
        independent = design.z_names == (INTERCEPT,) and cov != "zero"
    conjugate = family.has_gamma_conjugate and independent
    if prior == "gamma" and not conjugate:
        raise PanelDataError(
            "prior='gamma' is for the Poisson, exponential, Weibull and Pareto "
            "families, with (1 | id) or with period effects and cov='diagonal' or "
            "'iid'. Use prior='normal'."
        )
    prior = prior or ("gamma" if conjugate else "normal")
    cov = cov or ("diagonal" if prior == "gamma" and design.varying_periods else "full")
    if design.varying_periods:
        is_dense = cov == "full" or (prior == "normal" and not family.is_least_squares)
        check_size(
            "Periods with a random effect",
            design.n_periods,
            MAX_VARYING if is_dense else _MOST_PERIODS,
            "Use longer periods or, for a Gaussian outcome, cov='ar1'.",
        )
    if isinstance(variance, Real):
        variance = check_between("variance", variance)
    else:
        check_choice("variance", variance, ("common", "group"))
    if not family.is_least_squares and variance != "common":
        raise PanelDataError(
            f"variance={variance!r} is the variance of a Gaussian error, and this "
            "family has none. Leave it out."
        )
    if family.is_least_squares and isinstance(variance, str):
        _check_error_variance(design, cov)
    design = membership.with_checked_terms(common_design(design, mean))
    family = family.checked(design, whole=True)
    correlated = check_correlated(correlated, design, family)
    assumptions = Assumptions(family, prior, cov, mean, variance, correlated)
    if design.weights is not None and assumptions.identifies_only_sum(design):
        raise PanelDataError(
            "weights= scale the errors' variance, which cannot be told from that of "
            "these period effects. Use cov='ar1', a number in variance=, or GFE."
        )
    return design, assumptions


def _check_effects(design: Design, family: Family, cov: str | None, mean: str) -> None:
    if design.entity_effects and not (family.is_least_squares and design.z_names):
        raise PanelDataError(
            "GRE absorbs EntityEffects only beside random slopes, with a Gaussian "
            "outcome. Put the intercept inside the bar instead: (1 | id)."
        )
    if not design.varying_names and not isinstance(family, UserFamily):
        raise PanelDataError(
            "No term varies across units. Put one in the bar, as in (1 | id)."
        )
    if not design.varying_periods:
        if cov in ("iid", "ar1") or mean != "free":
            option = f"mean={mean!r}" if mean != "free" else f"cov={cov!r}"
            raise PanelDataError(
                f"{option} describes one effect a period. Write the bar as "
                "(0 + C(year) | id), with time='year', or leave the option out."
            )
        return
    if design.z_names:
        raise PanelDataError(
            "GRE takes either period effects or random coefficients, not both. Remove "
            f"{', '.join(design.z_names)} from the bar, or the period effects."
        )
    if cov == "zero" and mean == "zero":
        raise PanelDataError("cov='zero' with mean='zero' leaves no effects to fit.")
    if cov == "ar1" and design.period_steps[-1] < 2 and family.is_least_squares:
        raise PanelDataError("cov='ar1' needs at least three periods. Use cov='full'.")
    if cov == "ar1" and (axis := fitted_axis(design.source)) is not None:
        axis.warn_if_in_doubt()


def _check_error_variance(design: Design, cov: str) -> None:
    columns = [*design.Z.T, *design.X.T, design.y]
    if len(columns) - 1 not in rank.Span(columns).independent(range(len(columns))):
        raise PanelDataError(
            "The regressors fit the outcome exactly, so there is no error variance to "
            "estimate. Check that the outcome is not among them."
        )
    if design.counts.max() == 1 and INTERCEPT in design.z_names and cov != "zero":
        raise PanelDataError(
            f"Every value of {design.units.name} has one row, so its effect cannot be "
            "told from the error. Name the column that identifies the units, or give "
            "variance= a number."
        )


def common_design(design: Design, mean: str) -> Design:
    """Return the design without the columns that the groups' means span."""
    if mean == "free":
        return design.grouped()
    if mean == "zero":
        return design
    span = rank.Span([np.ones(design.n_rows), *design.X.T])
    kept = span.independent([0, *(j + 1 for j in design.x_priority())])
    return design.select(sorted(j - 1 for j in kept[1:]), ())


def check_options(
    errors: Errors,
    design: Design,
    assumptions: Assumptions,
    *,
    n_groups: Any,
    groups: Any,
    max_groups: Any,
    method: Any,
    approx: Any,
    n_points: Any,
    n_starts: Any,
    max_iter: Any,
    concentration: Any,
) -> Options:
    """Return the options of `fit`, refusing any that would be ignored."""
    Clusters.of(design).refuse_crossing("GRE")
    n_groups = check_n_groups(n_groups, ("auto", *RULES), design.n_units)
    is_default = n_groups == "auto" and method is None and groups is None
    check_choice("method", method, (None, "eamp", "vb", "mixture"))
    if membership.is_given(design):
        method, is_default = method or "mixture", False
        refuse(f"to method={method!r}", membership=method != "mixture")
    if method == "mixture":
        refuse("to a mixture", groups=groups, convention=errors.convention)
    if n_groups == "auto":
        n_groups = "bic" if method == "mixture" else "icl"
    if n_groups == "dp" and method not in (None, "vb"):
        raise PanelDataError(
            "n_groups='dp' is fitted by method='vb'. Leave out method and membership."
        )
    method = method or ("vb" if n_groups == "dp" else "eamp")
    if groups is not None:
        groups = known_groups(design, groups)
        if n_groups not in ("icl", groups.max() + 1) or method == "vb":
            raise PanelDataError(
                f"groups= gives {groups.max() + 1} groups, so there are none to find. "
                "Leave out n_groups and method."
            )
        refuse("when the groups are known", n_starts=n_starts)
        n_groups = "known"
    if n_groups not in RULES:
        refuse("unless n_groups is 'auto', 'icl', 'bic' or 'dp'", max_groups=max_groups)
    if max_groups is not None:
        max_groups = check_group_count("max_groups", max_groups, design.n_units)
    if method != "vb":
        refuse("without method='vb'", concentration=concentration)
    elif assumptions.prior != "normal" or assumptions.cov == "zero":
        raise PanelDataError(
            "Variational Bayes needs a normal prior with a covariance to estimate. "
            "Give from_formula prior='normal' and a cov other than 'zero', or use EAMP."
        )
    else:
        given = 1.0 if concentration is None else concentration
        concentration = check_between("concentration", given)
    approx, n_points = _check_integration(design, assumptions, approx, n_points)
    return Options(
        errors=errors,
        n_groups=n_groups,
        groups=groups,
        max_groups=max_groups,
        method=method,
        approx=approx,
        n_points=n_points,
        n_starts=optional_count("n_starts", n_starts),
        max_iter=check_count("max_iter", max_iter),
        concentration=concentration,
        is_default=is_default and not errors.is_legacy,
    )


def _check_integration(
    design: Design, assumptions: Assumptions, approx: Any, n_points: Any
) -> tuple[str, int]:
    family = assumptions.family
    n_effects = len(family.effect_names(design))
    check_choice("approx", approx, ("auto", "quadrature", "laplace", "variational"))
    if family.is_least_squares or assumptions.prior == "gamma":
        if approx != "auto":
            remedy = ", or set prior='normal'" if assumptions.prior == "gamma" else ""
            raise PanelDataError(
                f"approx={approx!r} does not apply: this model's integrals are exact. "
                f"Leave it out{remedy}."
            )
        approx = "exact"
    elif approx == "auto":
        wanted = n_points is not None or (n_effects <= 2 and assumptions.cov != "zero")
        approx = "quadrature" if wanted else "laplace"
    if approx == "variational" and not family.has_quadratic_bound:
        raise PanelDataError(
            "approx='variational' is Jaakkola and Jordan's bound for the logit. Use "
            "'quadrature' or 'laplace'."
        )
    if approx != "quadrature":
        refuse("without approx='quadrature'", n_points=n_points)
        return approx, 1
    n_points = optional_count("n_points", n_points, 2) or _POINTS.get(n_effects, 3)
    check_size("n_points", n_points, _MOST_POINTS, "Use fewer.")
    check_size(
        f"Quadrature nodes for {n_effects} varying terms",
        n_points**n_effects,
        _MOST_NODES,
        "Use approx='laplace', or fewer n_points.",
    )
    return approx, n_points
