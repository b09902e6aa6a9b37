"""What each stateful transform, and each summary, makes of a `Vector`.

A transform's state has the keys that formulaic reads. The tests compare every one with
the state that formulaic learns from the same numbers in memory.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray
from grouppanel.panel.functions import FUNCTIONS
from grouppanel.panel.partitioned.vectors import Vector

_MOST_DISTINCT = 1_000_000  # values, among which a cubic spline may place its knots

State = dict[str, Any]


class Unlearnable(Exception):
    """The call cannot be answered without gathering the vector."""


def _scaling(
    x: Vector, center: Any = True, scale: Any = True, ddof: float = 1
) -> State:
    if isinstance(center, bool):
        center = x.mean() if center else None
    if isinstance(scale, bool):
        scale = np.sqrt(x.squares(center or 0.0) / (x.size - ddof)) if scale else None
    return {"ddof": ddof, "center": center, "scale": scale}


def _centring(x: Vector) -> State:
    return _scaling(x, scale=False)


def _standardising(
    x: Vector, center: Any = True, rescale: Any = True, ddof: float = 0
) -> State:
    return _scaling(x, center, rescale, ddof)


def _polynomials(x: Vector, degree: int = 1, raw: bool = False) -> State:
    """Return the coefficients of the orthogonal polynomials' three-term recurrence."""
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    for k in range(0 if raw else degree + 1):
        norms[k], moment = x.total(_next_polynomial, dict(alpha), dict(norms))
        alpha[k] = moment / norms[k]
    return {"alpha": alpha, "norms2": norms}


def _next_polynomial(
    x: FloatArray, alpha: Mapping[int, float], norms: Mapping[int, float]
) -> FloatArray:
    """Return the sums of its square, and of that times x."""
    before, present = np.zeros_like(x), np.ones_like(x)
    for k in range(len(alpha)):
        beta = norms[k] / norms[k - 1] if k else 0.0
        before, present = present, (x - alpha[k]) * present - beta * before
    return np.array([present @ present, (x * present) @ present])


def _arguments(
    transform: Any, args: Sequence[Any], options: Mapping[str, Any]
) -> State:
    bound = inspect.signature(transform).bind(None, *args, **options)
    bound.apply_defaults()
    return bound.arguments


def _basis_spline(x: Vector, *args: Any, **options: Any) -> State:
    """Learn from the quantiles, whose own quantiles are the same."""
    given = _arguments(FUNCTIONS["bs"], args, options)
    ends = zip(
        (given["lower_bound"], given["upper_bound"]), x.quantiles([0, 1]), strict=True
    )
    low, high = (found if bound is None else bound for bound, found in ends)
    n_inner = (given["df"] or 0) - given["degree"] - bool(given["include_intercept"])
    if given["extrapolation"] in ("clip", "na", "zero"):
        x = x.between(low, high)
    points = x.quantiles(np.linspace(0, 1, max(n_inner, 0) + 2))
    state = {"lower_bound": low, "upper_bound": high}
    FUNCTIONS["bs"](points, *args, _state=state, **options)
    return state


def _cubic_spline(name: str) -> Callable[..., State]:
    def learn(x: Vector, *args: Any, **options: Any) -> State:
        """Learn from the distinct values, which are all that place the knots."""
        transform = FUNCTIONS[name]
        given = _arguments(transform, args, options)
        if isinstance(given["constraints"], str):
            raise Unlearnable
        if given["knots"] is not None:
            points = x.quantiles([0, 1])
        elif x.total(_count_distinct) > _MOST_DISTINCT:
            raise Unlearnable
        else:
            points = np.unique(np.concatenate(x.map(np.unique)))
        state: State = {}
        transform(points, *args, _state=state, **options)
        return state

    return learn


def _count_distinct(values: FloatArray) -> int:
    return len(np.unique(values))


_LEARNERS: dict[str, Callable[..., State]] = {
    "center": _centring,
    "scale": _scaling,
    "standardize": _standardising,
    "poly": _polynomials,
    "bs": _basis_spline,
    **{name: _cubic_spline(name) for name in ("cr", "cs", "cc")},
}


def state_of(transform: Any, x: Vector, *args: Any, **options: Any) -> State:
    """Return what ``transform(x, *args, **options)`` would learn."""
    for name, learn in _LEARNERS.items():
        if transform is FUNCTIONS[name]:
            return learn(x, *args, **options)
    raise Unlearnable


# The summaries, under the names of their methods and of NumPy's functions.
SUMMARIES = frozenset(
    "mean sum count len min max std var median quantile percentile".split()  # noqa: SIM905
)
_TOP_LEVELS = {"quantile": 1, "percentile": 100}


def summary_of(
    name: str, x: Vector, of_pandas: bool, *args: Any, **options: Any
) -> Any:
    """Return a summary, as the method of a Series would give it, or else as NumPy."""
    if name in ("std", "var") and not args and options.keys() <= {"ddof"}:
        variance = x.squares(x.mean()) / (x.size - options.get("ddof", int(of_pandas)))
        return variance if name == "var" else np.sqrt(variance)
    if name in _TOP_LEVELS and len(args) < 2 and options.keys() <= {"q"}:
        levels = np.asarray(args[0] if args else options.get("q", 0.5))
        shares = levels / _TOP_LEVELS[name]
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError("a quantile's level must lie between 0 and 1")
        values = x.quantiles(shares)
        return pd.Series(values, levels) if of_pandas and levels.ndim else values[()]
    if args or options:
        raise Unlearnable
    if name in ("min", "median", "max"):
        return float(x.quantiles({"min": 0.0, "median": 0.5, "max": 1.0}[name]))
    if name in ("count", "len"):
        return x.size
    return x.mean() * (x.size if name == "sum" else 1)
