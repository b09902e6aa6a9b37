"""Translate what users of R and Stata type, for the messages that refuse it.

Each function returns a sentence to add to a message, or nothing.
"""

import keyword
import re
from collections.abc import Iterable

import numpy as np

_CATEGORIES = "Write C(x) for categories."
_LAGS = "Write lag(x), lag(x, 2), lead(x) or diff(x)."
_FUNCTIONS = {
    "factor as.factor ordered as.character Categorical i": _CATEGORIES,
    "relevel": "Write C(x, contr.treatment('base')).",
    "interaction": "Write C(a):C(b).",
    "offset": "Pass offset='log(n)' or exposure='n' to from_formula. In a linear "
    "model, subtract it from the outcome: I(y - x) ~ ...",
    "cbind": "The outcome is one column. Put the successes left of '~', and pass "
    "trials= to from_formula.",
    "Surv": "Put the duration left of '~', and pass event= to from_formula.",
    "as.numeric as.integer as.double": "Write I(x.astype(float)).",
    "ifelse if_else cond": "Write np.where(x > 0, a, b).",
    "is.na missing": "Write I(x.isna()).",
    "pmax": "Write np.maximum(x, 0).",
    "pmin": "Write np.minimum(x, 0).",
    "ceiling": "Write np.ceil(x).",
    "mean": "Write x.mean(), or unit_mean(x) for each unit's own.",
    "ave Between": "Write unit_mean(x).",
    "sd": "Write x.std().",
    "var": "Write x.var().",
    "c": "Write a list in brackets: [1, 2].",
    "cut": "Write C(np.digitize(x, [10, 20])).",
    "ns rcs s": "Write cr(x, df=4) for a natural cubic spline.",
    "L l F f D d shift": _LAGS,
}
_BY_FUNCTION = {
    name: advice for names, advice in _FUNCTIONS.items() for name in names.split()
}
_CONSTANTS = {"T": "True", "F": "False", "NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
_IN_CODE = {
    "%in%": "Write x.isin([1, 2]).",
    "%/%": "Write // for whole division.",
    "%%": "Write % for the remainder.",
    r"&&|\|\|": "Write & or |, with each condition in parentheses.",
    "!(?!=)|~=": "Write ~ for 'not', and != for 'not equal'.",
    r"\w\$": "Write a column's name alone, without its frame's.",
    r"^(lag|lead|diff)\(.*\d:\d": "For several lags write lag(x) + lag(x, 2).",
    "#": "Write * for a product.",
}
_IN_FORMULA = {
    "#": "Write a * b for Stata's a##b, a:b for a#b, and I(x**2) for c.x#c.x.",
    r"\b[LFDlfd]\(.*\)\.": "For several lags write lag(x) + lag(x, 2).",
    r"\b(ib?|b)\(.*\)\.": "Write C(x, contr.treatment('base')).",
    "::": "Write the function's name alone, without its package's.",
    r"\w\$": "Write a column's name alone, without its frame's.",
    r"\w\s+\(": "Terms are joined by '+', and a call has no space before its '('.",
}
_SHIFTS = {"l": "lag", "f": "lead", "d": "diff", "s": "diff"}


def _first_match(table: dict[str, str], text: str) -> str:
    return next((f" {table[key]}" for key in table if re.search(key, text)), "")


def for_function(name: str) -> str:
    """Advise on a function that is not defined."""
    if name in _BY_FUNCTION:
        return f" {_BY_FUNCTION[name]}"
    return f" Write np.{name}()." if callable(vars(np).get(name)) else ""


def for_constant(name: str) -> str:
    """Advise on a name that is not defined."""
    return f" For R's {name} write {_CONSTANTS[name]}." if name in _CONSTANTS else ""


def for_code(text: str) -> str:
    """Advise on the inside of a call that is not Python."""
    if advice := _first_match(_IN_CODE, text):
        return advice
    for name, opens in re.findall(r"(?<![\w.`'\"])([\w.]+)(\(?)", text):
        if opens and "." in name and name in _BY_FUNCTION:
            return for_function(name)
        is_odd = keyword.iskeyword(name) or re.search(r"^\d+[^\d.e]|[^\d.]\.\d", name)
        if is_odd and not opens and name not in ("True", "False", "None"):
            return f" If {name} is a column, write it in backticks: `{name}`."
    return ""


def for_formula(formula: str) -> str:
    """Advise on a formula whose terms and operators do not fit together."""
    return _first_match(_IN_FORMULA, formula)


def from_stata(name: str) -> str | None:
    """Return our spelling of a name with Stata's operators, such as ``L2.x``."""
    *prefixes, term = name.split(".")
    if not (prefixes and term.isidentifier()):
        return None
    for prefix in map(str.lower, reversed(prefixes)):
        if prefix in ("i", "ibn"):
            term = f"C({term})"
        elif base := re.fullmatch(r"i?b(\d+)", prefix):
            term = f"C({term}, contr.treatment({base[1]}))"
        elif level := re.fullmatch(r"i?(\d+)", prefix):
            term = f"I({term} == {level[1]})"
        elif re.fullmatch(r"([lfds]\d{0,2}){1,3}", prefix):
            for letter, count in reversed(re.findall(r"(\D)(\d*)", prefix)):
                term = _shifted(term, letter, int(count or 1))
        elif prefix != "c":
            return None
    return term


def _shifted(term: str, letter: str, count: int) -> str:
    if letter == "d":  # D2.x is the difference of the difference; S2.x is diff(x, 2)
        return "diff(" * count + term + ")" * count
    return f"{_SHIFTS[letter]}({term}{'' if count == 1 else f', {count}'})"


def for_unquoted(formula: str, columns: Iterable[str]) -> str:
    """Advise on a column such as ``gdp-pc`` that a formula has without backticks."""
    bare = re.sub("`[^`]*`", "", formula)
    for name in sorted(columns, key=len, reverse=True):
        is_awkward = name in bare and re.search(r"[^\w.]", name.strip())
        if is_awkward and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            return f" For the column {name!r}, write it in backticks: `{name}`."
    return ""
