"""What the model assumes and how it is fitted, checked."""

from dataclasses import replace
from typing import Any, Self

from grouppanel._errors import PanelDataError, check_between, check_choice, check_count
from grouppanel._records import record
from grouppanel._typing import IntArray
from grouppanel.base.options import (
    Errors,
    check_n_groups,
    known_groups,
    optional_count,
    refuse,
)
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import get_family
from grouppanel.families.family import Family
from grouppanel.gfe.solver.measurements import Measurements, from_outside
from grouppanel.gfe.solver.panel import Panel
from grouppanel.grouping.labels import renumber
from grouppanel.panel.design import Design
from grouppanel.panel.limits import check_group_count

_MAX_GROUPS_BY_RULE, _MAX_GROUPS_BY_BIC = 500, 10


@record("gfe.assumptions")
class Assumptions:
    """The family, and what the units are classified on."""

    family: Family
    moments: str | Measurements


@record("gfe.options")
class Options:
    """How the model is fitted."""

    errors: Errors
    method: str  # "two-step", "joint", "double", or "known" for given groups
    groups: IntArray | None  # those groups
    selection: str  # of the number of groups: "given", "noise" (rule 12) or "bic"
    n_groups: int  # that number if it is given, or else the largest to consider
    xi: float
    iterate: int
    n_starts: int | None
    jackknife: bool
    seed: int  # with which a half or a resample is classified again

    def for_units(self, units: IntArray) -> Self:
        """Return the options for some of the units, which may repeat."""
        if self.groups is None:
            return self
        return replace(self, groups=renumber(self.groups[units]))


def check_family(family: Any, exposure: Any) -> Family:
    """Return the family that the user named or wrote, if GFE can fit it."""
    return get_family(
        "family",
        family,
        lambda kind: kind.is_likelihood and not kind.is_duration,
        exposure=exposure,
    )


def check_assumptions(design: Design, family: Family, moments: Any) -> Assumptions:
    """Return what is assumed of a design, refusing what it cannot support."""
    family = family.checked(design)
    if design.entity_effects and not family.is_least_squares:
        raise PanelDataError(
            "Only the Gaussian family can absorb EntityEffects. Leave them out, and "
            "put the intercept in the bar."
        )
    unbalanced = design.n_rows < design.n_units * design.n_periods
    if design.entity_effects and design.varying_periods and unbalanced:
        raise PanelDataError(
            "EntityEffects beside period effects in the bar need a balanced panel. "
            "Take differences, as in 'diff(y) ~ diff(x) + (0 + C(year) | id)'."
        )
    if moments is None:
        moments = "paths" if design.varying_periods else "means"
    elif not isinstance(moments, str | Measurements):
        moments = from_outside(moments, design)
    if moments == "paths" and design.period is None:
        raise PanelDataError("moments='paths' needs time= to line the periods up.")
    if not family.effect_names(design):
        raise PanelDataError(
            "No term is left to differ between groups. Put one in the bar: (1 | id), "
            "or with EntityEffects a slope, as in (0 + x | id)."
        )
    return Assumptions(family, moments)


def check_options(
    panel: Panel,
    errors: Errors,
    *,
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
    check_choice("method", method, ("two-step", "joint", "double"))
    check_choice("bias_correction", bias_correction, (None, "jackknife"))
    xi = check_between("xi", xi)
    iterate = check_count("iterate", iterate, minimum=0)
    n_starts = optional_count("n_starts", n_starts)
    n_groups = check_n_groups(n_groups, ("auto", "bic"), panel.design.n_units)
    _check_cov_type(panel, errors.cov_type)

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

    if isinstance(n_groups, int):
        selection = "given"
        refuse("when the groups' number is set", max_groups=max_groups is not None)
    else:
        by_bic = n_groups == "bic" or method == "joint" or panel.design.varying_periods
        selection = "bic" if by_bic or panel.moments.noise is None else "noise"
        n_groups = _most_groups(panel, selection, max_groups, method)
    if selection != "noise":
        chooser = "BIC" if selection == "bic" else "you"
        refuse(f"here, where the number of groups is chosen by {chooser}", xi=xi != 1)
    if jackknife := bias_correction is not None:
        _check_jackknife(panel, selection)
    return Options(
        errors=errors,
        method=method,
        groups=groups,
        selection=selection,
        n_groups=n_groups,
        xi=xi,
        iterate=iterate,
        n_starts=n_starts,
        jackknife=jackknife,
        seed=seed,
    )


def _check_cov_type(panel: Panel, cov_type: str) -> None:
    if not isinstance(panel.family, UserFamily):
        return
    in_stages = len(panel.family.bind(panel.design).stages()) > 1
    if cov_type == "robust" or (cov_type == "nonrobust" and in_stages):
        kind = "in stages" if cov_type == "nonrobust" else "of whole units"
        raise PanelDataError(
            f"cov_type={cov_type!r} does not apply to a likelihood {kind}: use "
            "'cluster' or 'bootstrap'."
        )


def _check_jackknife(panel: Panel, selection: str) -> None:
    counts, outside = panel.split_counts, panel.is_outside
    if panel.design.period is None and not outside:
        raise PanelDataError(
            "bias_correction='jackknife' needs time= to tell a unit's early periods "
            "from its late ones."
        )
    demeans_halves = panel.design.entity_effects and not outside
    needed = 4 if selection == "noise" or demeans_halves else 2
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
    n_rows, n_units = panel.design.n_rows, panel.design.n_units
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
