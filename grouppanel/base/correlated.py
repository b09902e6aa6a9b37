"""The option ``correlated``, which means the same in every class that has it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grouppanel._errors import PanelDataError, check_choice
from grouppanel.base.describe import constant_within_units, listed
from grouppanel.families.adaptor import UserFamily
from grouppanel.panel import mundlak
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT


def check_correlated(value: Any, design: Design, family: Any = None) -> bool | str:
    """Return the option, refusing True where the model cannot honour it."""
    value = bool(value) if isinstance(value, np.bool_) else value
    check_choice("correlated", value, ("auto", True, False))
    if value is True and (reason := _obstacle(design, family)):
        raise PanelDataError(f"correlated=True {reason}")
    return value


def _obstacle(design: Design, family: Any) -> str | None:
    if design.entity_effects:
        return "is not needed: EntityEffects may already depend on the regressors."
    if INTERCEPT not in design.z_names and not design.varying_periods:
        return "is about the units' intercepts. Put one in the bar: (1 + x | id)."
    if family is not None and "instruments" in family.options:
        return "cannot be used with instruments. Absorb the effects with EntityEffects."
    if isinstance(family, UserFamily) and not _takes_unit_terms(design, family):
        return (
            "adds columns to data.X, so the Likelihood must have a parameter for each "
            "of data.x_names, and use them as data.linear_index does."
        )
    return None


def _takes_unit_terms(design: Design, family: UserFamily) -> bool:
    """Say whether the added terms move a likelihood just as its intercept does."""
    wider = mundlak.with_unit_terms(design)
    if not wider.unit_terms:
        return True
    try:
        plain, bound = family.bind(design), family.bind(wider)
        p = len(wider.x_names)
        if (
            bound.common_names[:p] != wider.x_names
            or bound.effect_names != family.effects
        ):
            return False
        (effects, common), is_added = bound.start(), mundlak.is_unit_term(wider)
        common[:p][is_added] = 0.1 / mundlak.unit_values(wider).std(axis=0)
        moved = np.tile(effects, (design.n_units, 1))
        moved[:, family.effects.index(INTERCEPT)] += mundlak.shifts(wider, common)
        expected = plain.loglike(moved, mundlak.without_coefficients(wider, common))
        bound.derivatives(effects, common)  # any of its own must have the new width
        return bool(np.allclose(bound.loglike(effects, common), expected))
    except (ValueError, IndexError, KeyError):  # it was written for so many columns
        return False


def design_for(
    design: Design, option: bool | str, by_default: bool, family: Any = None
) -> Design:
    """Return the design with its unit terms or without, whichever a fit should have.

    "auto" adds them only if the fit was left to the library (`by_default`).
    """
    design = mundlak.without_unit_terms(design)
    if option != "auto":
        return mundlak.with_unit_terms(design) if option else design
    if not by_default or INTERCEPT not in design.z_names or _obstacle(design, family):
        return design
    wider = mundlak.with_unit_terms(design)
    has_rows_to_spare = design.nobs > len(wider.x_names + wider.z_names)
    return wider if has_rows_to_spare else design


def notes(design: Design) -> Iterator[str]:
    """Yield what a summary says of the added terms."""
    if not design.unit_terms:
        return
    is_dynamic = any(name.startswith(mundlak.FIRST) for name in design.unit_terms)
    yield (
        "The units' effects may depend on their means of the regressors"
        + (", and on the first value of a lagged outcome" if is_dynamic else "")
        + " (correlated). The coefficients on those terms are not shown."
    )
    if constant := constant_within_units(design):
        yield (
            f"{listed(constant)}: constant within units, and so estimated by comparing "
            "units that have the same means."
        )
