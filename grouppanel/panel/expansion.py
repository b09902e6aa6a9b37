"""Expand ``a * (b + c) - a:c`` to its terms, by the rules of Wilkinson and Rogers.

The terms and their order are formulaic's. But these operators look like arithmetic,
and by those rules ``x * (year - 1980)`` is ``x * year``. So here an operation that
leaves the terms as they were is refused.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from grouppanel._errors import PanelDataError
from grouppanel.panel import spellings, syntax
from grouppanel.panel.limits import MAX_FORMULA_TERMS
from grouppanel.panel.tokens import UNCLOSED, Token


class Factor(NamedTuple):
    """A column's name, or a Python expression."""

    text: str
    is_name: bool


class Term(NamedTuple):
    """A product of factors; with none, the intercept."""

    factors: tuple[Factor, ...]
    scale: float = 1.0


# A product of factors and numbers. A sum keys each by its set, as a:b is b:a.
_Product = tuple[Factor | float, ...]
_Sum = dict[frozenset[Factor | float], _Product]
_ONE: frozenset[Factor | float] = frozenset([1.0])
_INTERCEPT: _Sum = {_ONE: (1.0,)}
_CLOSERS = {"(": ")", "[": "]"}


class Expansion:
    """Reads the lists of terms of one formula.

    With `is_legacy`, what release 0.1 passed over is passed over again.

    Attributes
    ----------
    ratios
        Each ``a / b`` as it was typed, with its factors. Only the data can show
        whether nesting was meant.
    excluded
        The factors taken away from ``.``, which need not have been in it.
    """

    def __init__(self, formula: str, is_legacy: bool = False) -> None:
        self._formula, self._is_legacy = formula, is_legacy
        self.ratios: dict[str, set[Factor]] = {}
        self.excluded: set[Factor] = set()

    def terms(
        self, tokens: Sequence[Token], dot: Sequence[str] | None = None
    ) -> tuple[Term, ...]:
        """Return the terms, lowest order first. ``.`` stands for the columns `dot`."""
        self._tokens, self._dot = tokens, dot
        self._position, self._last_dot = 0, -1
        try:
            products = self._sum(outermost=True) if tokens else _INTERCEPT
        except RecursionError:
            raise self._unreadable("its parentheses nest too deeply.") from None
        if self._position < len(tokens):
            raise self._misplaced()
        terms = [self._term(product) for product in products.values()]
        if len({frozenset(term.factors) for term in terms}) < len(terms):
            raise self._unreadable("it has one term twice, with different multipliers.")
        return tuple(sorted(terms, key=lambda term: len(term.factors)))

    def factor(self, token: Token) -> Factor:
        """Return a name, or a piece of code, as a factor."""
        if token.kind == "name":
            return Factor(token.text, is_name=True)
        text = syntax.tidy(token.text)
        if not self._is_legacy:
            syntax.refuse_bare_conditions(token.text)
        return Factor(text, is_name=text.isidentifier())

    def _term(self, product: _Product) -> Term:
        factors = tuple(part for part in product if isinstance(part, Factor))
        scale = math.prod(part for part in product if isinstance(part, float))
        if not factors and scale != 1:
            raise self._unreadable(
                f"the number {scale:g} is not a term. Put arithmetic inside I(), as in "
                f"I(x + {scale:g}), or a column's name in backticks."
            )
        return Term(factors, float(scale))

    # The grammar, from the loosest operators to the tightest.

    def _sum(self, outermost: bool = False) -> _Sum:
        total = dict(_INTERCEPT) if outermost else {}
        first = previous = self._position
        while self._position == first or self._sees("+", "-"):
            subtracts = self._signs()
            start = self._position
            if self._takes_zero():
                subtracts, part = not subtracts, _INTERCEPT
            else:
                part = self._product()
            if not subtracts:
                total |= {key: part[key] for key in part if key not in total}
                self._check_size(len(total))
            else:
                absent = [key for key in part if total.pop(key, None) is None]
                if self._last_dot >= first and not _has_number(part):
                    self.excluded |= _factors(part)
                elif _has_no_effect(absent, part, outermost):
                    self._refuse_subtraction(previous, start)
            previous = start
        return total

    def _product(self) -> _Sum:
        first = self._position
        left = self._interaction()
        while self._sees("*", "/", "%in%"):
            operator = self._take().text
            right = self._interaction()
            if operator == "*":
                result = _sum_of(
                    left.values(), right.values(), self._cross(left, right)
                )
            else:
                outer, inner = (left, right) if operator == "/" else (right, left)
                whole = _sum_of([_times(*outer.values())])
                result = _sum_of(outer.values(), self._cross(whole, inner))
            if operator == "/":
                self.ratios[self._typed(first)] = _factors(result)
            is_idle = result.keys() in (left.keys(), right.keys())
            if is_idle or _has_number(left | right):
                self._refuse_arithmetic(first, operator)
            left = result
        return left

    def _interaction(self) -> _Sum:
        first = self._position
        left = self._power()
        while self._sees(":"):
            self._take()
            right = self._power()
            result = _sum_of(self._cross(left, right))
            if result.keys() in (left.keys(), right.keys()):
                self._refuse_arithmetic(first, ":")
            left = result
        return left

    def _power(self) -> _Sum:
        first = self._position
        base = result = self._atom()
        if not self._sees("**", "^"):
            return base
        typed, operator = self._typed(first), self._take().text
        order, lower = self._order(), base
        for _ in range(min(order, len(base) + 1) - 1):
            lower, result = result, _sum_of(self._cross(result, base))
        is_idle = result.keys() == lower.keys() or _ONE in base
        if not order or (is_idle and self._is_checked(first)):
            exponent = self._typed(first)[len(typed) :].lstrip(" *^")
            raise PanelDataError(
                f"In a formula '{operator}' expands a sum to its interactions, and in "
                f"{self._typed(first)} the power adds none. For arithmetic write "
                f"I({typed}**{exponent})."
            )
        return result

    def _order(self) -> int:
        """Take an exponent, and return it if it is a positive whole number, or 0."""
        if self._signs():
            self._atom()
            return 0
        match list(self._power().values()):
            case [(float(order),)] if order.is_integer():
                return int(order)
        return 0

    def _atom(self) -> _Sum:
        first = self._position
        if self._sees("+", "-"):  # as in x * -z
            subtracts, inner = self._signs(), self._product()
            return self._nothing(first) if subtracts else inner
        if self._sees(*_CLOSERS):
            closer = _CLOSERS[self._take().text]
            inner = self._sum()
            if self._position == len(self._tokens):
                raise PanelDataError(UNCLOSED)
            if not self._sees(closer):
                raise self._misplaced()
            self._take()
            return inner
        if self._sees("."):
            return self._other_columns()
        if first == len(self._tokens) or self._tokens[first].kind == "symbol":
            raise self._misplaced()
        token = self._take()
        if token.kind != "number":
            return _sum_of([(self.factor(token),)])
        number = float(token.text)
        return _sum_of([(number,)]) if number else self._nothing(first)

    def _nothing(self, first: int) -> _Sum:
        """Deal with an operand that is zero or negative, and so holds no term."""
        if self._is_legacy:
            return {}
        raise self._unreadable(
            f"{self._typed(first)} holds no term to combine with another. Put "
            f"arithmetic inside I(), as in I(x * {self._typed(first)})."
        )

    def _other_columns(self) -> _Sum:
        if self._dot is None and not self._is_legacy:
            raise self._unreadable(
                "'.' stands for the other columns only right of '~' and outside the "
                "bars. List the columns by name."
            )
        self._last_dot = self._position
        self._take()
        return _sum_of((Factor(name, True),) for name in self._dot or ())

    def _cross(self, left: _Sum, right: _Sum) -> list[_Product]:
        self._check_size(len(left) * len(right))
        return [_times(a, b) for a in left.values() for b in right.values()]

    # Moving through the tokens.

    def _sees(self, *symbols: str) -> bool:
        at = self._position
        return at < len(self._tokens) and self._tokens[at].is_symbol(*symbols)

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _signs(self) -> bool:
        """Take a run of signs, and say whether it subtracts."""
        subtracts = False
        while self._sees("+", "-"):
            subtracts ^= self._take().text == "-"
        return subtracts

    def _takes_zero(self) -> bool:
        """Take a 0 that is a term of its own, and so stands for "- 1"."""
        ahead = self._tokens[self._position : self._position + 2]
        is_zero = bool(ahead) and (ahead[0].kind, ahead[0].text) == ("number", "0")
        is_term = is_zero and all(t.is_symbol("+", "-", ")", "]") for t in ahead[1:])
        self._position += is_term
        return is_term

    def _typed(self, first: int) -> str:
        """Return the text from a token up to where the reading has got."""
        last = self._tokens[self._position - 1]
        return self._formula[self._tokens[first].start : last.end]

    # Refusals.

    def _is_checked(self, first: int) -> bool:
        """What ``.`` holds depends on the data, so its operations may be idle."""
        return not self._is_legacy and self._last_dot < first

    def _refuse_arithmetic(self, first: int, operator: str) -> None:
        if self._is_checked(first):
            typed = self._typed(first)
            arithmetic = re.sub(" *: *", " * ", typed)
            raise PanelDataError(
                f"In a formula '{operator}' combines different terms, so {typed} is "
                f"not arithmetic. For that write I({arithmetic})."
            )

    def _refuse_subtraction(self, previous: int, start: int) -> None:
        if self._is_legacy:
            return
        typed, removed = self._typed(previous), self._typed(start)
        advice = f"For arithmetic write I({typed})."
        if removed in ("0", "1"):
            advice += " To drop the intercept, write 0 + outside the parentheses."
        elif " " not in typed and previous < start:
            advice += f" For a column's name write `{typed}`."
        raise PanelDataError(
            f"In a formula '-' removes an earlier term, so {removed} has no effect in "
            f"{typed}. {advice}"
        )

    def _check_size(self, n_terms: int) -> None:
        if n_terms > MAX_FORMULA_TERMS:
            raise self._unreadable(f"it expands to over {MAX_FORMULA_TERMS:,} terms.")

    def _misplaced(self) -> PanelDataError:
        if self._position == len(self._tokens):
            return self._unreadable(f"a term must follow '{self._tokens[-1].text}'.")
        token = self._tokens[self._position]
        advice = spellings.for_formula(self._formula) or (
            " Join terms with '+'. Put arithmetic and comparisons inside I(), and a "
            "name with spaces or symbols in backticks."
        )
        typed = self._formula[token.start : token.end]
        return self._unreadable(f"{typed!r} is out of place.{advice}")

    def _unreadable(self, reason: str) -> PanelDataError:
        return PanelDataError(f"The formula {self._formula!r} cannot be read: {reason}")


def _times(*products: _Product) -> _Product:
    return tuple(dict.fromkeys(part for product in products for part in product))


def _sum_of(*lists: Iterable[_Product]) -> _Sum:
    total: _Sum = {}
    for products in lists:
        for product in products:
            total.setdefault(frozenset(product), product)
    return total


def _factors(keys: Iterable[frozenset[Factor | float]]) -> set[Factor]:
    return {part for key in keys for part in key if isinstance(part, Factor)}


def _has_number(terms: _Sum) -> bool:
    """Say whether one of the terms is a number alone."""
    return not all(_factors([key]) for key in terms)


def _has_no_effect(
    absent: list[frozenset[Factor | float]], subtracted: _Sum, outermost: bool
) -> bool:
    """Say whether a subtraction, or a name or number in it, removed nothing."""
    if outermost and subtracted.keys() == {_ONE}:  # as in 0 + x - 1
        return False
    removed = subtracted.keys() - absent
    return set().union(*removed) != set().union(*subtracted)
