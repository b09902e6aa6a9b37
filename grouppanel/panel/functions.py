"""The functions that a formula offers. The tests check the values of each."""

from functools import wraps
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS


@wraps(TRANSFORMS["bs"])
def _basis_spline(
    x: Any, df: Any = None, knots: Any = None, *args: Any, **options: Any
) -> Any:
    """Sort the knots, as R does: formulaic would make a basis of them as they come."""
    if df == 0:
        raise ValueError("df must be at least the degree")
    knots = None if knots is None else sorted(knots)
    return TRANSFORMS["bs"](x, df, knots, *args, **options)


@wraps(TRANSFORMS["poly"])
def _polynomial(x: Any, degree: Any = 1, raw: Any = False, **options: Any) -> Any:
    """Refuse ``poly(x, 2, 3)``, whose 3 formulaic would take for True."""
    if raw not in (False, True):
        raise ValueError("it takes one degree, and then raw=True or raw=False")
    return TRANSFORMS["poly"](x, degree, raw, **options)


_FROM_NUMPY = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "arcsinh")
_TRANSFORMS = ("I", "center", "scale", "standardize", "cr", "cs", "cc")
_CODINGS = ("C", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    **{name: TRANSFORMS[name] for name in (*_TRANSFORMS, *_CODINGS)},
    "np": np,
    "ln": np.log,
    "asinh": np.arcsinh,
    "exp10": lambda x: np.power(10.0, x),
    "bs": _basis_spline,
    "poly": _polynomial,
}
CONSTANTS = {"TRUE": True, "FALSE": False}
# The coefficients in a file from release 0.1 belong to these.
AS_RELEASED = FUNCTIONS | {
    "exp10": lambda x: np.power(x, 10),
    "bs": TRANSFORMS["bs"],
    "poly": TRANSFORMS["poly"],
}


def _is_boolean(values: Any) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", None) == "b"


def as_number(values: Any) -> Any:
    """Make conditions 0 and 1: to NumPy, True + True is True."""
    return values.astype(np.float64) if _is_boolean(values) else values


def negation(values: Any) -> Any:
    """Stand in for ``~``, which would turn the numbers 0 and 1 into -1 and -2."""
    if _is_boolean(values):
        return ~values
    if not np.isin(values, (0, 1)).all():
        raise ValueError("~ takes a condition, or 0 and 1. Write a comparison: x == 0")
    return values == 0
