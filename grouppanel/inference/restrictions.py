"""Read hypotheses and functions of coefficients from the strings that people type."""

import ast
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, suggestion
from grouppanel._typing import FloatArray

_FUNCTIONS: dict[str, Any] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "ln": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, np.sign),
}
_SLOT = "_coefficient"
_AND = re.compile(r"(?<=\s)(and|&)\s")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Restrictions(NamedTuple):
    """``matrix @ coefficients = values``, with a label for each row."""

    matrix: FloatArray
    values: FloatArray
    labels: list[str]


class Evaluated(NamedTuple):
    """An expression's value and gradient at a point, and whether it is linear."""

    value: Any
    gradient: FloatArray
    linear: bool


def _letters(text: str) -> str:
    """Drop backticks, and the spaces that part no words. A power is written ``^``."""
    spaced = " ".join(text.replace("`", "").split())
    return re.sub(r"(?<!\w) | (?!\w)", "", spaced).replace("**", "^")


def _spellings(names: Sequence[str]) -> dict[str, int]:
    """Return each way to write each name, but none that fits two of them."""
    found = {}
    for j, name in enumerate(names):
        parts = name.split(":")
        if 1 < len(parts) <= 3:
            for order, joint in itertools.product(itertools.permutations(parts), ":#"):
                found[_letters(joint.join(order))] = j
        if name.startswith("Intercept"):
            found["_cons" + name.removeprefix("Intercept")] = j
    found |= {_letters(name): j for j, name in enumerate(names)}
    uses = Counter(map(_letters, set(names)))
    return {letters: j for letters, j in found.items() if uses[letters] < 2}


class Reader:
    """Reads expressions in the given coefficient names."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._exact = {name: j for j, name in enumerate(self.names)}
        self._spellings = _spellings(self.names)
        self._longest = max(map(len, [*self.names, *self._spellings]), default=0)

    def _find(self, text: str) -> int | None:
        return self._exact.get(text, self._spellings.get(_letters(text)))

    def _name_at(self, text: str, start: int) -> tuple[int, int] | None:
        """Return the coefficient with the longest name at `start`, and its end."""
        best = None
        for end in range(start + 1, len(text) + 1):
            if text[end - 1].isspace():
                continue
            if len(_letters(text[start:end])) > self._longest:
                break
            cut_short = re.match(r"\w[\w(\[:#]", text[end - 1 : end + 1])
            if not cut_short and (j := self._find(text[start:end])) is not None:
                best = j, end
        return best

    def _named_at(self, text: str, start: int) -> tuple[int, int] | None:
        """Do as `_name_at`, but let backticks say where the name ends."""
        quoted = re.match(r"`([^`]*)`(?![:#\[])", text[start:])
        if quoted and (j := self._find(quoted[1])) is not None:
            return j, start + quoted.end()
        found = None if text[start].isspace() else self._name_at(text, start)
        if quoted and not (found and found[1] > start + quoted.end()):
            raise self._unknown(quoted[1])
        return found

    def _substitute(self, text: str) -> str:
        """Replace names by slots that Python can parse."""
        out, position = [], 0
        while position < len(text):
            rest, found = text[position:], self._named_at(text, position)
            number = re.match(_NUMBER + r"(?!\w)", rest)
            if found and not (number and position + number.end() >= found[1]):
                out.append(f" {_SLOT}{found[0]} ")
                position = found[1]
                continue
            # Only now, as a name such as f[T.food and drink] may hold these too.
            if joint := _AND.match(text, position):
                out.append(",")
                position = joint.end()
                continue
            word = number or re.match(r"[\w.:#]+", rest)
            piece = word[0] if word else rest[0]
            if (
                word
                and not number
                and piece.removeprefix("np.") not in (*_FUNCTIONS, "_b")
            ):
                raise self._unknown(re.split(r"[=,+*/^]| -| \(", rest)[0].strip())
            out.append(piece.removeprefix("np."))
            position += len(piece)
        code = "".join(out).replace("^", "**").replace("\u2212", "-")
        return re.sub(rf"_b\[\s*({_SLOT}\d+)\s*\]", r"\1", code)

    def _unknown(self, name: str) -> PanelDataError:
        hint = suggestion(name, self.names) or f" There are {self.names[:12]}."
        return PanelDataError(f"There is no coefficient {name!r}.{hint}")

    def _restore(self, code: str) -> str:
        text = re.sub(rf" ?{_SLOT}(\d+) ?", lambda m: self.names[int(m[1])], code)
        return " ".join(text.split())

    def _statements(self, text: str) -> list[str]:
        """Split at commas, and as Stata does: ``a b`` and ``(a = b) (c = 0)``."""
        code = self._substitute(text).replace("==", "=")
        if "=" in code:
            code = re.sub(r"\(([^()=]*=[^()]*)\)", r",\1,", code)
        elif re.fullmatch(rf"(\s*{_SLOT}\d+)+\s*", code):
            code = ",".join(code.split())
        return [part for part in re.split(r"[,;\n]", code) if part.strip()]

    def combinations(
        self, named: Mapping[str, str], point: FloatArray
    ) -> tuple[pd.Series, FloatArray]:
        """Return the labelled values of some expressions, and their Jacobian."""
        found = [
            self._evaluate_code(self._substitute(t), point) for t in named.values()
        ]
        values = pd.Series(
            [item.value for item in found], list(named), dtype=np.float64
        )
        return values, np.array([item.gradient for item in found])

    def _evaluate_code(self, code: str, point: FloatArray) -> Evaluated:
        try:
            with np.errstate(all="ignore"):
                return _evaluate(ast.parse(code.strip(), mode="eval").body, point)
        except (SyntaxError, ValueError, OverflowError, RecursionError):
            raise PanelDataError(
                f"{self._restore(code)!r} cannot be read. Use coefficient names, "
                f"numbers, + - * / ^ and {', '.join(_FUNCTIONS)}."
            ) from None

    def restrictions(self, hypotheses: Any) -> Restrictions:
        """Read text, a list of texts, a dict of values, a matrix R, or ``(R, q)``."""
        if isinstance(hypotheses, Mapping):
            return self._from_text(
                [self._equation(*pair) for pair in hypotheses.items()]
            )
        texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
        if isinstance(texts, list | tuple | pd.Index) and all(
            isinstance(t, str) for t in texts
        ):
            return self._from_text(
                [s for text in texts for s in self._statements(text)]
            )
        return self._from_matrix(hypotheses)

    def _equation(self, name: str, value: float) -> str:
        if (j := self._find(str(name))) is None:
            raise self._unknown(name)
        return f"{_SLOT}{j} = {float(value)!r}"

    def _from_text(self, statements: list[str]) -> Restrictions:
        zero = np.zeros(len(self.names))
        rows, values, labels = [], [], []
        for statement in statements:
            *lefts, right = (
                statement.split("=") if "=" in statement else (statement, "0")
            )
            for left in lefts:
                a, b = (self._evaluate_code(side, zero) for side in (left, right))
                label = f"{self._restore(left)} = {self._restore(right)}"
                if not (a.linear and b.linear):
                    raise PanelDataError(
                        f"{label!r} is not linear. Test it with nlcom()."
                    )
                rows.append(a.gradient - b.gradient)
                values.append(b.value - a.value)
                labels.append(label)
        return _checked(
            np.reshape(rows, (len(rows), len(zero))), np.array(values), labels
        )

    def _from_matrix(self, given: Any) -> Restrictions:
        matrix, values = (
            given
            if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0])
            else (given, 0.0)
        )
        if isinstance(matrix, pd.Series | pd.DataFrame):
            table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
            if len(unknown := table.columns.difference(self.names)):
                raise self._unknown(unknown[0])
            matrix = table.reindex(columns=self.names, fill_value=0.0)
        try:
            matrix = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
            values = np.broadcast_to(np.ravel(values).astype(np.float64), len(matrix))
            if matrix.shape[1:] != (len(self.names),):
                raise ValueError
        except (TypeError, ValueError):
            raise PanelDataError(
                "A hypothesis is text such as 'x1 = x2', a matrix R with "
                f"{len(self.names)} columns, or (R, q) with one q a row."
            ) from None
        return _checked(matrix, values, [f"c{i}" for i in range(len(matrix))])


def named_expressions(given: Any) -> Mapping[str, str]:
    """Return the expressions of `nlcom` by label: a dict's key, or their text."""
    listed = [given] if isinstance(given, str) else given
    named = listed if isinstance(listed, Mapping) else {text: text for text in listed}
    if not named or not all(isinstance(text, str) for text in named.values()):
        raise PanelDataError("nlcom takes text such as 'x / (1 - lag(y))'.")
    return named


def _checked(matrix: FloatArray, values: FloatArray, labels: list[str]) -> Restrictions:
    if not labels:
        raise PanelDataError("The hypothesis is empty. Write one such as 'x1 = x2'.")
    for row, value, label in zip(matrix, values, labels, strict=True):
        if not (row.any() and np.isfinite(row).all() and np.isfinite(value)):
            raise PanelDataError(
                f"{label!r} restricts no coefficient, or is not finite."
            )
    return Restrictions(matrix, values, labels)


def _evaluate(node: ast.expr, point: FloatArray) -> Evaluated:
    gradient = np.zeros(len(point))
    match node:
        case ast.Constant(value=int() | float() as number):
            return Evaluated(np.float64(number), gradient, True)
        case ast.Name(id=name) if name.startswith(_SLOT):
            j = int(name.removeprefix(_SLOT))
            gradient[j] = 1.0
            return Evaluated(point[j], gradient, True)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            a, sign = _evaluate(operand, point), -1 if isinstance(op, ast.USub) else 1
            return Evaluated(sign * a.value, sign * a.gradient, a.linear)
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            a, (function, slope) = _evaluate(argument, point), _FUNCTIONS[name]
            gradient = _times(slope(a.value), a.gradient)
            return Evaluated(function(a.value), gradient, _is_constant(a))
        case ast.BinOp(left=left, op=op, right=right):
            return _combine(_evaluate(left, point), op, _evaluate(right, point))
    raise ValueError


def _is_constant(a: Evaluated) -> bool:
    return a.linear and not a.gradient.any()


def _times(slope: float, gradient: FloatArray) -> FloatArray:
    """Multiply, keeping zero where the slope is infinite or undefined."""
    return np.where(gradient != 0, slope * gradient, 0.0)


def _combine(a: Evaluated, op: ast.operator, b: Evaluated) -> Evaluated:
    x, y, both = a.value, b.value, a.linear and b.linear
    match op:
        case ast.Add():
            value, slopes, linear = x + y, (1, 1), both
        case ast.Sub():
            value, slopes, linear = x - y, (1, -1), both
        case ast.Mult():
            value, slopes = x * y, (y, x)
            linear = both and (_is_constant(a) or _is_constant(b))
        case ast.Div():
            value, slopes, linear = x / y, (1 / y, -x / y**2), both and _is_constant(b)
        case ast.Pow():
            value, slopes = x**y, (y * x ** (y - 1), x**y * np.log(x))
            linear = _is_constant(a) and _is_constant(b)
        case _:
            raise ValueError
    gradient = _times(slopes[0], a.gradient) + _times(slopes[1], b.gradient)
    return Evaluated(value, gradient, linear)
