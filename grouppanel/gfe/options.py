"""What the model assumes and how it is fitted, checked."""

from dataclasses import replace
from typing import Any, Self

from grouppanel._errors import (
    PanelDataError,
    check_between,
    check_choice,
    check_count,
    warn,
)
from grouppanel._records import record
from grouppanel._typing import IntArray
from grouppanel.base.describe import listed
from grouppanel.base.options import (
    COV_TYPES,
    Errors,
    check_n_groups,
    known_groups,
    optional_count,
    refuse,
)
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import get_family
from grouppanel.families.family import Family
from grouppanel.fixedeffects import instruments
from grouppanel.fixedeffects.estimate import best_correction, has_analytical_bias
from grouppanel.gfe.solver.measurements import Measurements, from_outside
from grouppanel.gfe.solver.panel import Panel
from grouppanel.grouping import membership
from grouppanel.grouping.labels import renumber
from grouppanel.grouping.mixture.search import most_groups
from grouppanel.inference.clusters import Clusters
from grouppanel.panel.design import Design, needs_rows
from grouppanel.panel.dynamics import lagged_outcomes
from grouppanel.panel.limits import check_group_count
from grouppanel.panel.source import HALF, INSTRUMENTS, LOG_WEIGHTS

WITHIN = ("within", "fixed-effects")  # the methods that give each unit its own effects
METHODS = (*WITHIN, "mixture", "two-step", "joint", "double")
_MAX_GROUPS_BY_RULE, _MAX_GROUPS_BY_BIC = 500, 10


@record("gfe.assumptions")
class Assumptions:
    """The family, and what the units are classified on."""

    family: Family
    moments: str | Measurements
    moments_given: bool = True


@record("gfe.options")
class Options:
    """How the model is fitted."""

    errors: Errors
    method: str  # one of METHODS, or "known" for given groups
    groups: IntArray | None  # those groups
    selection: str  # of the number of groups: "given", "noise", "bic" or "aic3"
    n_groups: int  # that number if it is given, or else the largest to consider
    xi: float
    iterate: int
    n_starts: int | None
    jackknife: bool
    seed: int  # with which a half or a resample is classified again
    analytical: bool = False
    chose_correction: bool = False  # whether the library did, and "within" with it
    fell_back: bool = False  # from "within", which the panel did not allow
    tries_all: bool = False  # whether a mixture tries every number up to `n_groups`

    @property
    def correction(self) -> str | None:
        """The bias correction."""
        return (
            "jackknife" if self.jackknife else "analytical" if self.analytical else None
        )

    @property
    def corrects_noise(self) -> bool:
        """Whether averages are corrected for the noise in the units' own effects."""
        return self.analytical or (self.chose_correction and not self.jackknife)

    def for_units(self, units: IntArray) -> Self:
        """Return the options for some of the units, which may repeat."""
        if self.groups is None:
            return self
        return replace(self, groups=renumber(self.groups[units]))


def check_family(family: Any, exposure: Any, trials: Any) -> Family:
    """Return the family that the user named or wrote, if GFE can fit it."""
    return get_family(
        "family",
        family,
        lambda kind: kind.is_likelihood and not kind.is_duration,
        exposure=exposure,
        trials=trials,
    )


def check_assumptions(design: Design, family: Family, moments: Any) -> Assumptions:
    """Return what is assumed of a design, refusing what it cannot support."""
    family = family.checked(design)
    if design.entity_effects and not family.is_least_squares:
        raise PanelDataError(
            "Only the Gaussian family can absorb EntityEffects. Leave them out, and "
            "put the intercept in the bar."
        )
    unbalanced = design.nobs < design.n_units * design.n_periods
    if design.entity_effects and design.varying_periods and unbalanced:
        raise PanelDataError(
            "EntityEffects beside period effects in the bar need a balanced panel. "
            "Take differences, as in 'diff(y) ~ diff(x) + (0 + C(year) | id)'."
        )
    if design.entity_effects and design.varying_periods and design.weights is not None:
        raise PanelDataError(
            "EntityEffects beside period effects in the bar cannot take weights=. Use "
            "unit_weights=, or take differences."
        )
    if INSTRUMENTS in design.extra:
        _check_instruments(design, family)
    given = moments is not None
    if moments is None:
        moments = "paths" if design.varying_periods else "means"
    elif not isinstance(moments, str | Measurements):
        moments = from_outside(moments, design)
    if moments in ("ecdf", "paths"):
        design.require_rows(f"moments={moments!r}", "Give measurements by unit.")
    if moments == "paths" and design.period is None:
        raise PanelDataError("moments='paths' needs time= to line the periods up.")
    if not family.effect_names(design):
        raise PanelDataError(
            "No term is left to differ between groups. Put one in the bar: (1 | id), "
            "or with EntityEffects a slope, as in (0 + x | id)."
        )
    return Assumptions(family, moments, given)


def _check_instruments(design: Design, family: Family) -> None:
    if not family.is_least_squares:
        raise PanelDataError(
            "instruments= is two-stage least squares, and so needs the Gaussian family."
        )
    refuse("beside instruments=", membership=membership.is_given(design))
    endogenous, outside = instruments.endogenous(design), instruments.excluded(design)
    if len(outside) < len(endogenous):
        raise PanelDataError(
            f"Too few instruments: {len(outside)} outside the formula "
            f"({listed(outside) or 'none'}) for {len(endogenous)} endogenous "
            f"regressor(s) ({listed(endogenous)}). instruments= lists them all, "
            "exogenous regressors included."
        )
    if not endogenous:
        warn("instruments= lists every regressor, so this is plain least squares.")


def check_options(
    panel: Panel,
    errors: Errors,
    *,
    moments_given: bool,
    n_groups: Any,
    method: Any,
    groups: Any,
    xi: Any,
    iterate: Any,
    max_groups: Any,
    n_starts: Any,
    bias_correction: Any,
    seed: int,
) -> Options:
    """Return the options of `fit`, refusing any that would be ignored."""
    check_choice("method", method, ("auto", *METHODS))
    corrections = ("auto", None, "analytical", "jackknife")
    check_choice("bias_correction", bias_correction, corrections)
    xi = check_between("xi", xi)
    iterate = check_count("iterate", iterate, minimum=0)
    n_starts = optional_count("n_starts", n_starts)
    n_groups = check_n_groups(n_groups, ("auto", "bic"), panel.design.n_units)
    chose_correction = False
    if method == "auto" and membership.is_given(panel.design):
        method = "mixture"
    elif method == "auto":
        is_named = n_groups != "auto" or moments_given or groups is not None or iterate
        if is_named or errors.is_legacy:
            method = "two-step"
        elif _needs_fitted_values(panel.design):
            method = "joint"
        elif panel.design.varying_periods:
            is_mixed = _suits_mixture(panel, errors, bias_correction)
            method = "mixture" if is_mixed else "two-step"
        else:
            method, chose_correction = "within", bias_correction == "auto"
    elif method in WITHIN:
        _check_within(panel, method, moments_given, n_groups, max_groups, xi, n_starts)
    if instruments.endogenous(panel.design):
        _check_method_with_instruments(panel.design, method)
    if method == "mixture":
        given = {"moments": moments_given, "groups": groups, "iterate": iterate > 0}
        corrects = bias_correction not in ("auto", None)
        refuse("to a mixture", **given, xi=xi != 1, bias_correction=corrects)
        return _mixture_options(panel, errors, n_groups, max_groups, n_starts, seed)
    refuse(f"to method={method!r}", membership=membership.is_given(panel.design))
    if chose_correction:
        bias_correction = best_correction(panel.design, panel.family)
    _check_cov_type(panel, errors.cov_type, method, bias_correction)

    if groups is not None:
        groups = known_groups(panel.design, groups)
        count = int(groups.max()) + 1
        if n_groups not in ("auto", count):
            raise PanelDataError(
                f"n_groups={n_groups!r}, but groups= has {count}. Leave n_groups out."
            )
        refuse("when groups= are known", method=method != "two-step", n_starts=n_starts)
        method, n_groups = "known", count
    if method != "two-step":
        refuse("except to method='two-step' without groups=", iterate=iterate > 0)
    if method == "double":
        refuse("to method='double', which is exact", n_starts=n_starts)
        _check_double(panel, n_groups)

    if method == "fixed-effects":
        selection, n_groups = "given", panel.design.n_units
    elif isinstance(n_groups, int):
        selection = "given"
        refuse("when the groups' number is set", max_groups=max_groups is not None)
    else:
        by_bic = n_groups == "bic" or method == "joint" or panel.design.varying_periods
        by_bic = by_bic or (method != "within" and panel.moments.noise is None)
        selection = "bic" if by_bic else "noise"
        n_groups = _most_groups(panel, selection, max_groups, method)
    reads_noise = selection == "noise" and method != "within" and not panel.is_outside
    if reads_noise and LOG_WEIGHTS in panel.design.extra:
        raise needs_rows("The noise in moments beside weights=", "Give n_groups.")
    if selection != "noise":
        chooser = "BIC" if selection == "bic" else "you"
        refuse(f"here, where the number of groups is chosen by {chooser}", xi=xi != 1)
    if bias_correction == "jackknife" and not chose_correction:
        _check_jackknife(panel, selection == "noise" or method in WITHIN)
    if bias_correction == "analytical" and not chose_correction:
        _check_analytical(panel, method)
    return Options(
        errors=errors,
        method=method,
        groups=groups,
        selection=selection,
        n_groups=n_groups,
        xi=xi,
        iterate=iterate,
        n_starts=n_starts,
        jackknife=bias_correction == "jackknife",
        seed=seed,
        analytical=bias_correction == "analytical",
        chose_correction=chose_correction,
    )


def _needs_fitted_values(design: Design) -> bool:
    """Say whether instruments rule out both an effect for every unit and a mixture."""
    has_paths = design.varying_periods and bool(instruments.endogenous(design))
    return has_paths or instruments.has_endogenous_slopes(design)


def _check_method_with_instruments(design: Design, method: str) -> None:
    if method in ("mixture", "double"):
        raise PanelDataError(
            f"method={method!r} cannot take instruments=. Use 'within', 'two-step' or "
            "'joint'."
        )
    if method in WITHIN and instruments.has_endogenous_slopes(design):
        raise PanelDataError(
            f"method={method!r} would estimate an endogenous slope from one unit's "
            "rows, which has no mean. Use method='joint', or take that term out of "
            "the bar."
        )


def _suits_mixture(panel: Panel, errors: Errors, bias_correction: Any) -> bool:
    """Say whether a mixture of paths can honour a fit that names no method."""
    has_stages = getattr(getattr(panel.family, "likelihood", None), "stages", None)
    return (
        bias_correction in ("auto", None)
        and errors.cov_type in COV_TYPES
        and has_stages is None
        and most_groups(len(panel.effect_names)) > 1
    )


def _mixture_options(
    panel: Panel,
    errors: Errors,
    n_groups: int | str,
    max_groups: Any,
    n_starts: int | None,
    seed: int,
) -> Options:
    design, selection = panel.design, "given"
    refuse("to a mixture, which 0.1 did not have", convention=errors.convention)
    if errors.cov_type == "cr2":
        raise PanelDataError(
            "cov_type='cr2' is not for a mixture. Use 'cluster', or another method."
        )
    check_choice("cov_type", errors.cov_type, COV_TYPES)
    Clusters.of(design).refuse_crossing("A mixture", "The other methods take any.")
    if isinstance(panel.family, UserFamily):
        panel.family.refuse_stages("A mixture")
    if isinstance(n_groups, int):
        refuse("when the groups' number is set", max_groups=max_groups is not None)
    else:
        selection = "aic3" if n_groups == "auto" and design.varying_periods else "bic"
        room = min(design.n_units // 2, most_groups(len(panel.effect_names)))
        n_groups = max(min(_MAX_GROUPS_BY_BIC, room), 1)
        if max_groups is not None:
            n_groups = check_group_count("max_groups", max_groups, design.n_units)
    return Options(
        errors=errors,
        method="mixture",
        groups=None,
        selection=selection,
        n_groups=n_groups,
        xi=1.0,
        iterate=0,
        n_starts=n_starts,
        jackknife=False,
        seed=seed,
        tries_all=max_groups is not None,
    )


def _check_within(
    panel: Panel,
    method: str,
    moments_given: bool,
    n_groups: int | str,
    max_groups: Any,
    xi: float,
    n_starts: int | None,
) -> None:
    if panel.design.varying_periods:
        raise PanelDataError(
            f"method={method!r} would give every row an effect of its own, as the bar "
            "holds period effects. Use method='mixture', or write "
            "TimeEffects + (1 | id)."
        )
    where = f"to method={method!r}"
    refuse(f"{where}, which estimates each unit's effects", moments=moments_given)
    if method == "fixed-effects":
        given = {
            "n_groups": n_groups != "auto",
            "max_groups": max_groups,
            "xi": xi != 1,
        }
        refuse(f"{where}, which forms no groups", **given, n_starts=n_starts)
    elif len(panel.effect_names) == 1:
        refuse(f"{where} with one effect, whose groups are exact", n_starts=n_starts)


def _check_analytical(panel: Panel, method: str) -> None:
    design, family, reason = panel.design, panel.family, None
    if method not in WITHIN:
        reason = "is for method='within' or 'fixed-effects'"
    elif isinstance(family, UserFamily):
        reason = "needs a built-in family"
    elif lagged := lagged_outcomes(design):
        reason = f"does not correct the bias from a lagged outcome, {lagged[0]}"
    elif not has_analytical_bias(design, family):
        raise PanelDataError(
            "bias_correction='analytical' has nothing to correct in this "
            f"{family.label} model, whose coefficients have no such bias. Leave it "
            "out."
        )
    if reason:
        raise PanelDataError(f"bias_correction='analytical' {reason}. Use 'jackknife'.")


def _check_cov_type(panel: Panel, cov_type: str, method: str, correction: Any) -> None:
    if cov_type == "fixed-t" and (method != "joint" or correction == "jackknife"):
        raise PanelDataError(
            "cov_type='fixed-t' is for method='joint', without the jackknife. For "
            "other fits, cov_type='bootstrap' allows for the classification."
        )
    design, has_instruments = panel.design, bool(instruments.endogenous(panel.design))
    has_extras = design.total_weights is not None or design.levels or has_instruments
    if cov_type == "fixed-t" and has_extras:
        raise PanelDataError(
            "cov_type='fixed-t' takes no weights, trials, absorb= or instruments=. Use "
            "cov_type='bootstrap'."
        )
    is_linear = panel.family.is_least_squares and not has_instruments
    if cov_type == "cr2" and (not is_linear or method == "double"):
        raise PanelDataError(
            "cov_type='cr2' is for the Gaussian family, without instruments= or "
            "method='double'. Use 'cluster' or 'bootstrap'."
        )
    if not isinstance(panel.family, UserFamily):
        return
    Clusters.of(design).refuse_crossing("A Likelihood", "A built-in family takes any.")
    in_stages = len(panel.family.bind(panel.design).stages()) > 1
    if cov_type == "robust" or (cov_type in ("nonrobust", "fixed-t") and in_stages):
        kind = "of whole units" if cov_type == "robust" else "in stages"
        raise PanelDataError(
            f"cov_type={cov_type!r} does not apply to a likelihood {kind}: use "
            "'cluster' or 'bootstrap'."
        )


def _check_jackknife(panel: Panel, needs_spare_rows: bool) -> None:
    counts, outside = panel.split_counts, panel.is_outside
    if panel.design.is_condensed and not (outside or HALF in panel.design.extra):
        panel.design.require_rows("The jackknife, without a lagged outcome,")
    if panel.design.periods is None and not outside:
        raise PanelDataError(
            "bias_correction='jackknife' needs time= to tell a unit's early periods "
            "from its late ones."
        )
    demeans_halves = panel.design.entity_effects and not outside
    needed = 4 if needs_spare_rows or demeans_halves else 2
    if counts.max() < needed or (outside and counts.min() < 2):
        what = "rows of measurements" if outside else "periods"
        raise PanelDataError(
            f"bias_correction='jackknife' needs units with at least {needed} {what}, "
            "to split them in halves. Leave the correction out."
        )


def _check_double(panel: Panel, n_groups: int | str) -> None:
    has_many = panel.design.varying_periods or panel.classify_on in ("ecdf", "paths")
    if has_many or isinstance(panel.family, UserFamily):
        raise PanelDataError(
            "method='double' adds one set of effects for each moment, so it needs a "
            "built-in family and a few moments: no Likelihood, period effects in the "
            "bar, 'ecdf' or 'paths'. Use method='two-step'."
        )
    if n_groups == "bic" or (n_groups == "auto" and panel.moments.noise is None):
        raise PanelDataError(
            "method='double' needs a number for n_groups, or 'auto' and moments that "
            "are averages of several rows."
        )


def _most_groups(panel: Panel, selection: str, max_groups: Any, method: str) -> int:
    n_rows, n_units = panel.design.nobs, panel.design.n_units
    if max_groups is not None:
        max_groups = check_group_count("max_groups", max_groups, n_units)
    if selection == "noise":
        return max_groups or min(_MAX_GROUPS_BY_RULE, n_units)
    fixed, per_group = panel.bic_parameters(method)
    room = (n_rows - fixed - 1) // max(per_group, 1)
    if room < (max_groups or 1):
        raise PanelDataError(
            f"BIC cannot compare up to {max_groups or 2} groups: that is as many "
            f"parameters as the {n_rows:,} rows. Give a number for n_groups"
            + (f", or max_groups={room} at most." if room > 1 else ".")
        )
    return max_groups or max(min(_MAX_GROUPS_BY_BIC, n_units // 2, room // 2), 1)
