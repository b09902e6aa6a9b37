"""What a design was built from, kept so that the formula can be applied again."""

import importlib
import pickle
from dataclasses import field
from types import ModuleType
from typing import Any

import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._records import UNSAVED, record
from grouppanel._typing import FloatArray
from grouppanel.panel.frames import Frame

# The key of a matrix of unit characteristics, whose intercept nothing absorbs. No
# column can have this name by accident.
MEMBERSHIP = "membership="
# The keys of other options' values by row. A column's or a term's name follows the last
# two.
WEIGHTS, UNIT_WEIGHTS, TRIALS = "weights=", "unit_weights=", "trials="
INSTRUMENTS, ABSORB, CLUSTER = "instruments", "absorb=", "cluster="

# The keys that only a condensed design has: see ``condensed.py``.
MULTIPLICITY, LOG_WEIGHTS, HALF = "multiplicity=", "log weights=", "half="
FIRST_VALUES, PRODUCT_GAPS = "first values=", "product gaps="


@record("panel.request")
class Request:
    """A formula, and what a model wants read with it.

    Attributes
    ----------
    offset, exposure
        Column names or expressions. The design's offset is ``offset + log(exposure)``.
    weights, unit_weights, trials
        Likewise. A row where one of them is zero is dropped.
    absorb
        Terms whose every level has an effect, such as ``"region:year + industry"``.
    cluster
        The columns whose labels are the clusters.
    columns
        Further columns, dropped jointly and kept in ``extra`` under their names: as
        floats, or as codes into ``extra_names`` if they hold labels.
    ids
        Like `columns`, but always coded, as units are.
    matrices
        Lists of terms, such as ``"z1 + lag(z2)"``, by key. The intercept is implied.
    code_periods
        Whether ``C(time)`` in a bar is kept as period codes, and not as columns of Z.
    second_unit
        Whether later bars may name other units. They are left to the model.
    is_legacy
        Whether release 0.1 made the request, so that its formula and its times are
        read by that release's rules: there ``I(x^2)`` was not a square.
    """

    formula: str
    time: str | None = None
    time_step: Any = None
    missing: str = "drop"
    offset: str | None = None
    exposure: str | None = None
    columns: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    matrices: dict[str, str] = field(default_factory=dict)
    code_periods: bool = True
    second_unit: bool = False
    is_legacy: bool = False
    weights: str | None = None
    unit_weights: str | None = None
    trials: str | None = None
    absorb: str | None = None
    cluster: tuple[str, ...] = ()

    @property
    def multipliers(self) -> dict[str, str]:
        """The texts of the weights and trials that were given, by their keys."""
        given = {
            WEIGHTS: self.weights,
            UNIT_WEIGHTS: self.unit_weights,
            TRIALS: self.trials,
        }
        return {key: text for key, text in given.items() if text is not None}


@record("panel.learnt")
class Learnt:
    """What a formula learnt from the whole of a Dask frame, whose rows are not kept.

    Attributes
    ----------
    state, means
        As in a `Reading`.
    examples
        For each factor, inputs that give every one of its levels, or else one value.
    times
        The distinct values of the time column.
    period_sizes
        The weight of the rows that are used, in each period.
    mean_weights
        By the text of the factor that gives the weights.
    """

    state: dict[tuple[str, str], dict[Any, Any]] = field(default_factory=dict)
    means: dict[str, pd.Series] = field(default_factory=dict)
    examples: dict[str, pd.DataFrame] = field(default_factory=dict)
    times: pd.Series | None = None
    period_sizes: FloatArray | None = None
    mean_weights: dict[str, float] = field(default_factory=dict)


class _Columns:
    """A field that is read as a frame, and may be given as that frame's columns.

    Most fits never read it, and making it would take a tenth of a small one's time.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, record: Any, data: pd.DataFrame | dict[str, pd.Series]) -> None:
        vars(record)[self._name] = data

    def __get__(self, record: Any, owner: type | None = None) -> pd.DataFrame:
        if record is None:  # so that the field has no default
            raise AttributeError(self._name)
        if isinstance(data := vars(record)[self._name], dict):
            data = vars(record)[self._name] = pd.DataFrame(data, copy=False)
        return data


@record("panel.source")
class Source:
    """A request, the columns that it read, and the names it took from the caller.

    `frame` is the user's whole frame, for columns that are asked for later. It is
    neither saved nor pickled. A source that is not `trusted` came from a file.

    If the user's was a `dask_frame`, `data` has no rows, and `learnt` stands for them.
    """

    request: Request
    data: _Columns = _Columns()
    borrowed: dict[str, Any] = field(default_factory=dict)
    frame: Frame | None = field(default=None, metadata=UNSAVED)
    trusted: bool = field(default=False, metadata=UNSAVED)
    learnt: Learnt | None = None
    dask_frame: Any = field(default=None, metadata=UNSAVED)

    def column(self, name: str) -> pd.Series:
        """Return a column of the user's data, in normal form."""
        if name in self.data:
            return self.data[name]
        if self.frame is None:
            raise PanelDataError(
                f"Column {name!r} is not one that the formula uses, and only those are "
                "saved with a result. Pass its values instead."
            )
        return self.frame.column(name)

    def __getstate__(self) -> dict[str, Any]:
        borrowed = {}
        for name, value in self.borrowed.items():
            if isinstance(value, ModuleType):
                borrowed[name] = _ImportedAgain(value.__name__)
            elif _can_pickle(value):  # a lambda is left out: only predicting needs it
                borrowed[name] = value
        return {
            **self.__dict__,
            "data": self.data,
            "frame": None,
            "dask_frame": None,
            "borrowed": borrowed,
        }


class _ImportedAgain:
    """Pickles as the module of this name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
