"""What the model assumes and how it is fitted, checked."""

from typing import Any

from grouppanel._errors import PanelDataError, check_between, check_choice
from grouppanel._records import record
from grouppanel.base import absorbing
from grouppanel.base.correlated import check_correlated, design_for
from grouppanel.base.options import Errors, optional_count
from grouppanel.families.builtin import Gaussian
from grouppanel.inference.clusters import Clusters
from grouppanel.panel.design import Design
from grouppanel.panel.limits import check_size

MAX_RANDOM_TERMS = 30
# The methods that maximise a likelihood exactly, and those that regress each unit.
EXACT, REGRESSIONS = ("reml", "ml"), ("swamy", "mg")

_DDF = ("kenward-roger", "satterthwaite", "swamy", "normal", "cluster")
# What each method allows under cov_type="nonrobust", with its default first.
_NONROBUST_DDF = {
    "reml": ("kenward-roger", "satterthwaite", "swamy", "normal"),
    "ml": ("normal", "satterthwaite", "swamy"),
    "em": ("kenward-roger", "satterthwaite", "swamy", "normal"),
    "swamy": ("normal", "swamy"),
}


@record("mixed.assumptions")
class Assumptions:
    """Whether the error variance is "common", or by "unit"."""

    variance: str


@record("mixed.options")
class Options:
    """How the model is fitted. None stands for the method's default."""

    errors: Errors
    method: str
    ddf: str
    swamy_cov: str | None
    tol: float | None
    max_iter: int | None


def check_assumptions(variance: Any) -> Assumptions:
    """Return the options of the constructors."""
    return Assumptions(check_choice("variance", variance, ("common", "unit")))


def check_options(
    errors: Errors, *, method: Any, ddf: Any, swamy_cov: Any, tol: Any, max_iter: Any
) -> Options:
    """Return the options of `fit`, refusing any that would be ignored."""
    method = check_choice("method", method, (*EXACT, "em", *REGRESSIONS))
    if method in REGRESSIONS and not (tol is None and max_iter is None):
        raise PanelDataError(
            f"method={method!r} does not iterate. Leave tol and max_iter out."
        )
    if swamy_cov is not None:
        check_choice("swamy_cov", swamy_cov, ("unbiased", "consistent"))
        if method != "swamy":
            raise PanelDataError("swamy_cov applies only with method='swamy'.")
    ddf = _check_ddf(ddf, method, errors)
    tol = None if tol is None else check_between("tol", tol)
    max_iter = optional_count("max_iter", max_iter)
    return Options(errors, method, ddf, swamy_cov, tol, max_iter)


def _check_ddf(ddf: Any, method: str, errors: Errors) -> str:
    allowed: tuple[str, ...]
    setting = f"cov_type={errors.cov_type!r}"
    if errors.cov_type == "bootstrap":
        allowed = ("normal",)
    elif errors.cov_type == "cluster":
        allowed = ("cluster", "swamy", "normal")
        if ddf is None and errors.is_legacy:
            return "normal" if method == "mg" else "swamy"
    elif method == "mg":
        raise PanelDataError(
            "method='mg' takes its standard errors from the spread between units, so "
            "they are always clustered. Leave cov_type out."
        )
    elif errors.cov_type == "cr2":
        allowed = ("satterthwaite", "cluster", "normal")
    else:
        allowed, setting = _NONROBUST_DDF[method], f"method={method!r} and {setting}"
    ddf = allowed[0] if ddf is None else check_choice("ddf", ddf, _DDF)
    if ddf not in allowed:
        raise PanelDataError(
            f"ddf={ddf!r} does not apply with {setting}. Use one of "
            f"{', '.join(map(repr, allowed))}."
        )
    return ddf


def check_design(design: Design, correlated: Any) -> Design:
    """Return the design with any unit terms, unless no method could fit it."""
    design = absorbing.with_dummies(design, Gaussian())
    design = design_for(design, check_correlated(correlated, design), by_default=False)
    q, p, unit = len(design.z_names), len(design.x_names), design.units.name
    remedy = "Put fewer there, or use GRE for effects that vary by unit and period."
    check_size("Terms in the bar", q, MAX_RANDOM_TERMS, remedy)
    if q and design.n_units < 2:
        raise PanelDataError(
            f"{unit} has one value, so nothing can vary across units. Name the column "
            f"that identifies the units, or write (0 | {unit})."
        )
    if q and design.nobs == design.n_units:
        raise PanelDataError(
            f"Every value of {unit} has one row, so its effect cannot be told from the "
            "error. Name the column that identifies the units."
        )
    n_absorbed = design.n_units if design.entity_effects else 0
    if design.nobs - n_absorbed <= p:
        absorbed = " and the unit effects" if n_absorbed else ""
        raise PanelDataError(
            f"{design.nobs:,} rows are too few for {p:,} coefficients{absorbed}. Use "
            "fewer terms."
        )
    return design


def check_applies(design: Design, options: Options) -> None:
    """Refuse options that this design cannot honour."""
    if design.n_units < 2 and (
        options.errors.cov_type != "nonrobust" or options.ddf == "swamy"
    ):
        raise PanelDataError(
            "Clustering, the bootstrap and ddf='swamy' need two units or more."
        )
    clusters = Clusters.of(design)
    if options.method == "mg":
        clusters.refuse_crossing("method='mg'")
    elif design.z_names and not clusters.nesting.columns:
        remedy = f"Add {design.units.name} as a second column of cluster=, or use GFE."
        clusters.refuse_crossing("A model with random coefficients", remedy)
    if options.errors.cov_type == "cr2" and design.entity_effects and design.z_names:
        raise PanelDataError(
            "cov_type='cr2' does not take EntityEffects beside random slopes. Put the "
            "intercept in the bar, or use GFE."
        )
    if not design.z_names and options.method not in EXACT:
        variance = " and variance='unit'" if options.method == "em" else ""
        raise PanelDataError(
            f"method={options.method!r} needs a term in the bar. Without one, use "
            f"method='reml'{variance}."
        )
