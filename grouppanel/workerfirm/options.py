"""What the model assumes and how it is fitted, checked."""

from dataclasses import dataclass, field
from typing import Any

from grouppanel._errors import PanelDataError, check_between, check_choice, check_count
from grouppanel._records import UNSAVED, record
from grouppanel._typing import IntArray
from grouppanel.base import absorbing
from grouppanel.base.options import Errors, refuse
from grouppanel.families.builtin import Gaussian
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.formula import Term, parse_formula
from grouppanel.panel.rank import Span
from grouppanel.panel.terms import INTERCEPT

METHODS = ("auto", "two-step", "fixed-effects", "leave-out")


@record("workerfirm.assumptions")
class Assumptions:
    """The name of the column that holds the firm."""

    firm: str


@dataclass(frozen=True)
class Resample:
    """What the fit of a resample must know of the fit to the data."""

    copy_of: IntArray  # each worker's original
    decomposition_method: str


@record("workerfirm.options")
class Options:
    """How the model is fitted."""

    errors: Errors
    method: str  # "auto" only where it does not stand for "two-step"
    n_groups: int | None  # None: by rule (12)
    xi: float
    jackknife: bool
    resample: Resample | None = field(default=None, metadata=UNSAVED)

    @property
    def groups_firms(self) -> bool:
        """Whether the firms are grouped, or each has its own effect."""
        return self.method in ("auto", "two-step")


def check_options(
    errors: Errors, *, n_groups: Any, method: Any, xi: Any, bias_correction: Any
) -> Options:
    """Return the options of `fit`, refusing any that would be ignored."""
    method = check_choice("method", method, METHODS)
    check_choice("bias_correction", bias_correction, (None, "jackknife"))
    xi, count = check_between("xi", xi), None
    if isinstance(n_groups, str):
        check_choice("n_groups", n_groups, ("auto",))
    else:
        count = check_count("n_groups", n_groups)
        refuse("without n_groups='auto'", xi=xi != 1)
    jackknife = bias_correction is not None
    if method == "auto" and (count is not None or jackknife or errors.is_legacy):
        method = "two-step"
    options = Options(errors, method, count, xi, jackknife)
    if not options.groups_firms:
        where = f"to method={method!r}, which does not group firms"
        refuse(where, n_groups=count, xi=xi != 1)
    if method == "leave-out":
        where = "to method='leave-out', which is corrected already"
        refuse(where, bias_correction=bias_correction)
    return options


def firm_column(formula: str) -> str:
    """Return the column that the formula's second bar names."""
    parsed = parse_formula(formula, one_unit=False)
    bars = parsed.bars
    intercepts_only = all(bar.terms == (Term(()),) for bar in bars)
    if len(bars) != 2 or bars[0].unit == bars[1].unit or not intercepts_only:
        raise PanelDataError(
            f"The formula {formula!r} must have two bars with only an intercept in "
            "each, the worker's first: 'lwage ~ controls + (1 | worker) + (1 | firm)'."
        )
    if parsed.entity_effects:
        raise PanelDataError(
            f"(1 | {bars[0].unit}) already gives each worker an effect: leave out "
            "EntityEffects."
        )
    return bars[1].unit


def with_controls(design: Design) -> Design:
    """Keep in X the columns that the worker effects do not absorb."""
    if design.period is None:
        raise PanelDataError(
            "WorkerFirmGFE needs time=, the column of periods, to find each worker's "
            "first job."
        )
    if design.counts.max() < 2:
        raise PanelDataError(
            f"Every {design.units.name!r} has one row only, but firm effects come from "
            "workers who move: the data need two or more periods."
        )
    design = levels.without_spanned_columns(
        absorbing.informative_rows(design, Gaussian())
    )
    controls = [j for j, name in enumerate(design.x_names) if name != INTERCEPT]
    design = design.select(controls, [0])
    kept = Span(list(design.X.T), design.starts).independent(design.x_priority())
    return design.drop_collinear(sorted(kept), [0], "the worker effects")
