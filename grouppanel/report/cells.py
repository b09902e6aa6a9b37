"""Turn numbers into text, and make text safe in HTML, LaTeX and Markdown."""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from grouppanel._errors import check_between

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After a row's closing backslashes, "[" and "*" would be read as their options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: object, digits: int = 4) -> str:
    """Write a value with `digits` decimals, or with more where that would hide it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if not isinstance(value, Real):
        return "" if value is None else str(value)
    value = float(value)
    if math.isnan(value):
        return ""
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e4:
        return f"{value + 0.0:.{digits}f}"
    if 10.0 ** (-1 - digits) <= abs(value) < 1:  # two significant digits
        return f"{value:.{1 - math.floor(math.log10(abs(value)))}f}"
    return f"{value:.{min(digits, 2)}f}" if 1e4 <= abs(value) < 1e8 else f"{value:.2e}"


def level_name(alpha: float) -> str:
    """Return "95%" for 0.05."""
    return f"{100 * (1 - check_between('alpha', alpha, 0, 1)):.10g}%"


def one_line(text: object) -> str:
    """Return a name with no line break or control character in it."""
    return re.sub(r"[\x00-\x1f\x7f\u2028\u2029]", " ", str(text))


def label(key: object) -> str:
    """Return an index key as one line; the parts of a tuple are joined."""
    parts = key if isinstance(key, tuple) else (key,)
    return one_line(", ".join(str(part) for part in parts if part != ""))


def abbreviated(names: Sequence[str], width: int, gap: str = "...") -> list[str]:
    """Cut the middle out of long names, but never so that two of them read alike."""

    def cut(name: str, start: int, kept: int) -> str:
        if len(name) <= kept + len(gap):
            return name
        return name[:start].rstrip() + gap + name[len(name) - kept + start :].lstrip()

    n_distinct = len(set(names))
    for kept in range(width - len(gap), max(map(len, names), default=0), 4):
        for start in (kept * 3 // 5, kept // 4, kept):
            short = [cut(name, start, kept) for name in names]
            if len(set(short)) == n_distinct:
                return short
    return list(names)


def display_width(text: str) -> int:
    """Return how many terminal columns the text takes."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def pad(text: str, width: int, align: str) -> str:
    """Pad to `width` columns; `align` is "<" or ">"."""
    space = " " * (width - display_width(text))
    return text + space if align == "<" else space + text


def escape_html(text: str) -> str:
    """Escape markup, and the dollars that a notebook would typeset as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def escape_latex(text: str) -> str:
    """Escape every character that LaTeX would not print as it is."""
    if re.fullmatch(r"-\d[\d.,e+-]*", text):
        return f"$-${text[1:]}"
    return "".join(_LATEX.get(character, character) for character in text)


def escape_markdown(text: str) -> str:
    """Escape what Markdown would read as a cell's end, emphasis, a link or HTML."""
    return re.sub(r"([\\|*_`\[\]<>&$~])", r"\\\1", text)
