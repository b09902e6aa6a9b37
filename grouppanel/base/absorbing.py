"""The option ``absorb``, which drops the same rows in every class."""

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel.families.family import Family, IndexFamily
from grouppanel.panel import levels
from grouppanel.panel.design import Design


def informative_rows(
    design: Design, family: Family, with_units: bool = False
) -> Design:
    """Drop singletons and separated levels, of the units too if they have effects."""
    if not design.levels:
        return design
    if not isinstance(family, IndexFamily):
        raise PanelDataError(
            "absorb= adds to a linear index, which a Likelihood need not have. Use a "
            "built-in family, or put C(level) in the formula."
        )
    if family.has_identity_link:
        return levels.without_uninformative(design, with_units=with_units)
    outcome = family.checked(design).kernel_design(design)[0].y
    return levels.without_uninformative(
        design, lambda means: np.isinf(family.link(means)), outcome, with_units
    )


def with_dummies(design: Design, family: Family) -> Design:
    """Return the design of a class that gives every level a column."""
    remedy = "GFE absorbs any number, without dummies."
    return levels.with_dummies(informative_rows(design, family), remedy)


def grouped_with_dummies(design: Design, user: str) -> Design:
    """Give the levels of a ``grouped()`` design columns, as some `user` needs them."""
    if not design.sweeps_levels:
        return design
    remedy = f"{user} needs a dummy for each, where GFE otherwise makes none."
    return levels.with_dummies(design, remedy).grouped()
