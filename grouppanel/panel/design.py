"""The design: a panel as plain arrays, which is all that the estimators see.

Row r of unit i has ``y[r] = X[r] theta + Z[r] alpha_i + ...``. Rows are sorted by unit
and time, and unit i holds rows ``starts[i]:starts[i + 1]``.

The design of a Dask frame is *condensed*: a few weighted rows stand in for each unit's.
So `n_rows` and `counts` are the sizes of arrays, and `nobs` and `unit_nobs` those of
the sample.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import rank, weighting, within
from grouppanel.panel.formula import TIME_EFFECTS
from grouppanel.panel.source import (
    ABSORB,
    CLUSTER,
    HALF,
    LOG_WEIGHTS,
    MULTIPLICITY,
    TRIALS,
    UNIT_WEIGHTS,
    WEIGHTS,
    Source,
)
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.times import irregular


@record("panel.sample")
class Sample:
    """Which rows of the user's data a design holds, and what was left out.

    Attributes
    ----------
    index
        The index of the whole input.
    rows
        Each design row's position in the input; None if that is 0, 1, 2, ...
    missing
        Dropped rows by cause. A row counts once, under its first cause.
    lost_units
        Units that have no row left.
    collinear
        Columns that were dropped.
    outcome_one
        The label that is coded 1, for an outcome held as bool or as labels.
    is_resample
        Whether units were drawn with replacement, so that rows and labels repeat.
    dropped
        Complete rows that were dropped, by a clause that says why.
    """

    index: pd.Index
    rows: IntArray | None = None
    missing: dict[str, int] = field(default_factory=dict)
    lost_units: int = 0
    collinear: tuple[str, ...] = ()
    outcome_one: str | None = None
    is_resample: bool = False
    dropped: dict[str, int] = field(default_factory=dict)


@record("panel.design")
class Design:
    """A panel ready for estimation. Its arrays are read-only.

    Attributes
    ----------
    y, X, Z
        The outcome (n,), the columns outside the bars (n, p) and those inside (n, q).
        The matrices are Fortran-ordered.
    outside_names
        The columns outside the bars as the formula lists them, before any was
        dropped or absorbed.
    blocks
        The columns of Z in each block of their covariance.
    period, periods, ticks
        Each row's code into the period labels, and where each period stands on the
        time grid (in steps). None without time.
    varying_periods
        Whether a bar holds one effect a period. Those effects are not in Z.
    entity_effects
        Whether unit intercepts are to be absorbed; X and Z then have no intercept.
    n_absorbed
        How many of the last columns of X are those of ``TimeEffects`` or ``absorb``.
    extra, extra_names
        Further values by row, under the keys that the model asked for, and the
        column names of each matrix or the labels behind each vector of codes.
    source
        What is needed to apply the formula to new data; None without a formula.
    lagged
        The columns that the formula makes from the outcome's past.
    unit_terms
        The columns of X that ``correlated`` added, before any period dummies.
    dummies
        If the levels of ``absorb`` were made columns of X: for each one's name, its
        term's key, its level, and the share of the rows that centres it.
    weight_scale
        The mean of the row weights as they were given.
    period_only
        If the design is condensed, the columns that depend on the period alone.
    """

    y: FloatArray
    X: FloatArray
    Z: FloatArray
    y_name: str
    x_names: tuple[str, ...]
    z_names: tuple[str, ...]
    blocks: tuple[tuple[int, ...], ...]
    starts: IntArray
    units: pd.Index
    sample: Sample
    outside_names: tuple[str, ...] = ()
    period: IntArray | None = None
    periods: pd.Index | None = None
    ticks: FloatArray | None = None
    varying_periods: bool = False
    entity_effects: bool = False
    n_absorbed: int = 0
    offset: FloatArray | None = None
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    extra_names: dict[str, pd.Index] = field(default_factory=dict)
    source: Source | None = None
    lagged: tuple[str, ...] = ()
    unit_terms: tuple[str, ...] = ()
    dummies: dict[str, tuple[str, int, float]] | None = None
    weight_scale: float = 1.0
    period_only: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("X", "Z"):
            object.__setattr__(self, name, np.asfortranarray(getattr(self, name)))
        for values in (self.y, self.X, self.Z, self.offset):
            if values is not None:
                values.flags.writeable = False

    @property
    def n_rows(self) -> int:
        """Number of rows."""
        return len(self.y)

    @property
    def n_units(self) -> int:
        """Number of units."""
        return len(self.starts) - 1

    @property
    def n_periods(self) -> int:
        """Number of distinct periods; 0 without time."""
        return 0 if self.periods is None else len(self.periods)

    @cached_property
    def counts(self) -> IntArray:
        """Each unit's number of rows."""
        return np.diff(self.starts)

    @property
    def multiplicities(self) -> FloatArray | None:
        """How many of the sample's rows each row stands for, if it is a stand-in."""
        return self.extra.get(MULTIPLICITY)

    @property
    def is_condensed(self) -> bool:
        """Whether the rows are stand-ins."""
        return MULTIPLICITY in self.extra

    @property
    def has_weights(self) -> bool:
        """Whether the user gave any weights or trials."""
        given = LOG_WEIGHTS if self.is_condensed else WEIGHTS
        return any(key in self.extra for key in (given, UNIT_WEIGHTS, TRIALS))

    def require_rows(self, user: str, remedy: str = "") -> None:
        """Refuse what the statistics of a Dask frame's units cannot give."""
        if self.is_condensed:
            raise needs_rows(user, remedy)

    @cached_property
    def unit_nobs(self) -> IntArray:
        """Each unit's number of rows in the sample."""
        if self.multiplicities is None:
            return self.counts
        totals = within.unit_sums(self.multiplicities, self.starts)
        return np.rint(totals).astype(np.intp)

    @property
    def nobs(self) -> int:
        """The number of rows in the sample."""
        return int(self.unit_nobs.sum()) if self.is_condensed else self.n_rows

    def half_panels(self) -> list[tuple[BoolArray, float]]:
        """Return the rows of each half panel, and its weight in the jackknife."""
        if not self.is_condensed:
            return within.half_panels(self.counts)
        half = self.extra[HALF]  # 0, 1 or 2: early, an odd middle row, or late
        early = [half < 1, half < 2] if (half == 1).any() else [half < 1]
        return [
            (rows, float(np.average(rows, weights=self.multiplicities)) / len(early))
            for first in early
            for rows in (first, ~first)
        ]

    @cached_property
    def unit(self) -> IntArray:
        """Each row's unit code."""
        return self.unit_codes()

    def unit_codes(self) -> IntArray:
        """Return `unit` without keeping it, where memory counts."""
        return np.repeat(np.arange(self.n_units), self.counts)

    @property
    def weights(self) -> FloatArray | None:
        """The weights of ``weights=``."""
        return self.extra.get(WEIGHTS)

    @cached_property
    def unit_weights(self) -> FloatArray | None:
        """Each unit's sampling weight."""
        return weighting.take(self.extra.get(UNIT_WEIGHTS), self.starts[:-1])

    @cached_property
    def row_weights(self) -> FloatArray | None:
        """What multiplies a row's log-likelihood, given its unit's effects."""
        return weighting.product(self.weights, self.extra.get(TRIALS))

    @cached_property
    def total_weights(self) -> FloatArray | None:
        """`row_weights` times the units'."""
        return weighting.product(self.row_weights, self.extra.get(UNIT_WEIGHTS))

    def total(self, values: np.ndarray | float, of_rows: bool = True) -> float:
        """Return the weighted sum of a value for each row, or else for each unit."""
        size = self.n_rows if of_rows else self.n_units
        weights = self.total_weights if of_rows else self.unit_weights
        return float(weighting.weighted(np.broadcast_to(values, size), weights).sum())

    def _coded(self, prefix: str) -> dict[str, IntArray]:
        keys = (key for key in self.extra if key.startswith(prefix))
        return {key.removeprefix(prefix): self.extra[key] for key in keys}

    @property
    def clusters(self) -> dict[str, IntArray]:
        """Each row's code in each column of ``cluster=``."""
        return self._coded(CLUSTER)

    @property
    def levels(self) -> dict[str, IntArray]:
        """Each row's code in each term of ``absorb=``. A code may have no row."""
        return self._coded(ABSORB)

    @property
    def sweeps_levels(self) -> bool:
        """Whether those levels have effects that are no columns of X."""
        return self.dummies is None and bool(self.levels)

    @property
    def has_time_effects(self) -> bool:
        """Whether X has the dummies of ``TimeEffects``."""
        hidden = self.x_names[len(self.x_names) - self.n_absorbed :]
        return any(name.startswith(TIME_EFFECTS) for name in hidden)

    @property
    def period_steps(self) -> IntArray:
        """Each period's distance from the first, in steps."""
        if self.periods is None:
            raise PanelDataError("This model needs time= to know the periods.")
        steps = None if self.ticks is None else self.ticks - self.ticks[0]
        if steps is None or (steps != np.rint(steps)).any():
            raise irregular(self.periods, "This model")
        return steps.astype(np.intp)

    @property
    def period_names(self) -> tuple[str, ...]:
        """Names for one effect a period, such as ``C(year)[1980]``."""
        if self.periods is None:
            return ()
        return tuple(f"C({self.periods.name})[{label}]" for label in self.periods)

    @property
    def varying_names(self) -> tuple[str, ...]:
        """Names of all that varies across units: Z's columns, then period effects."""
        return self.z_names + (self.period_names if self.varying_periods else ())

    def estimated_outside(self, *, with_varying: bool) -> tuple[str, ...]:
        """Return the terms outside the bars that are in X or, `with_varying`, in Z."""
        estimated = set(self.x_names + self.z_names if with_varying else self.x_names)
        return tuple(name for name in self.outside_names if name in estimated)

    def select(self, x: Sequence[int], z: Sequence[int]) -> "Design":
        """Keep the given columns of X and Z, in ascending order."""
        position = {j: k for k, j in enumerate(z)}
        blocks = (tuple(position[j] for j in b if j in position) for b in self.blocks)
        first_absorbed = len(self.x_names) - self.n_absorbed
        x_names = tuple(self.x_names[j] for j in x)
        return replace(
            self,
            X=take_columns(self.X, x),
            Z=take_columns(self.Z, z),
            x_names=x_names,
            z_names=tuple(self.z_names[j] for j in z),
            blocks=tuple(block for block in blocks if block),
            n_absorbed=sum(j >= first_absorbed for j in x),
            unit_terms=tuple(name for name in self.unit_terms if name in x_names),
        )

    def drop_collinear(self, x: Sequence[int], z: Sequence[int], why: str) -> "Design":
        """Keep the given columns, and tell the user about the others."""
        shown = len(self.x_names) - self.n_absorbed
        dropped = [self.x_names[j] for j in sorted(set(range(shown)) - set(x))]
        dropped += [name for j, name in enumerate(self.z_names) if j not in z]
        design = self.select(x, z)
        if not dropped:
            return design
        dropped = list(dict.fromkeys(dropped))
        warn(f"Dropped because of collinearity with {why}: {', '.join(dropped)}.")
        collinear = (*self.sample.collinear, *dropped)
        return replace(design, sample=replace(self.sample, collinear=collinear))

    def x_priority(self) -> list[int]:
        """Return the columns of X in the order in which collinear ones are kept."""
        shown = len(self.x_names) - self.n_absorbed
        lead = int(self.x_names[:1] == (INTERCEPT,))
        return [*range(lead), *range(shown, len(self.x_names)), *range(lead, shown)]

    @cached_property
    def _n_identified(self) -> int:
        """How many estimated columns can be told apart, beside any absorbed effects.

        Those of a ``grouped()`` design include Z's, which are not among its X.
        """
        is_grouped = set(self.x_names).isdisjoint(self.z_names)
        outside = [name in self.outside_names and is_grouped for name in self.z_names]
        columns = [*self.Z.T[outside], *self.X.T]
        span = rank.Span(
            columns,
            self.starts if self.entity_effects else None,
            self.period if self.varying_periods else None,
        )
        return len(span.independent(range(len(columns))))

    def identifies_all_of(self, whole: "Design") -> bool:
        """Say whether these units, taken from `whole`, can estimate all that it can."""
        return self._n_identified >= whole._n_identified and bool(np.ptp(self.y))

    def grouped(self) -> "Design":
        """Return the design with only the common columns in X.

        Every group has its own mean of each varying term, so the columns that those
        span are absorbed.
        """
        q = len(self.z_names)
        common = [j for j in self.x_priority() if self.x_names[j] not in self.z_names]
        span = rank.Span(
            [*self.Z.T, *(self.X[:, j] for j in common)],
            self.starts if self.entity_effects else None,
            self.period if self.varying_periods else None,
        )
        z = span.independent(range(q))
        candidates = range(q, q + len(common))
        kept = {*span.independent([*z, *candidates])}
        # A column that Z alone spans is absorbed without a word; the rest are reported.
        left = [k for k in candidates if k in kept or k in span.independent([*z, k])]
        columns = sorted(common[k - q] for k in left)
        x = [columns.index(j) for j in sorted(common[k - q] for k in left if k in kept)]
        design = self.select(columns, range(q))
        return design.drop_collinear(x, z, "the terms that vary by group")

    def less_offset(self) -> "Design":
        """Return the design of a linear model, with its offset taken out of y."""
        if self.offset is None:
            return self
        return replace(self, y=self.y - self.offset, offset=None)

    def absorbed(self) -> "Design":
        """Return a linear model's design with any ``EntityEffects`` taken out."""
        if not self.entity_effects:
            return self
        design = self.less_offset()
        y, X, Z = (self.demean(values) for values in (design.y, self.X, self.Z))
        return replace(design, y=y, X=X, Z=Z)

    def unit_means(self, values: FloatArray) -> FloatArray:
        """Return each unit's mean of a vector, or of each column of a matrix."""
        return within.unit_means(values, self.starts, self.row_weights)

    def demean(self, values: FloatArray) -> FloatArray:
        """Subtract those means."""
        return within.demean(values, self.starts, self.row_weights)

    def period_means(self, values: FloatArray) -> FloatArray:
        """Return each period's mean of a vector: 0 for a period without rows."""
        assert self.period is not None
        weights = self.total_weights
        sizes = np.bincount(self.period, weights, self.n_periods)
        sums = np.bincount(self.period, weighting.weighted(values, weights), len(sizes))
        return sums / np.where(sizes > 0, sizes, 1)

    def take_units(self, units: IntArray) -> "Design":
        """Return a design of the given units, renamed 0, 1, ...; they may repeat.

        Columns and periods stay as they are, even if some are no longer identified.
        """
        rows, starts = within.take_units(self.starts, units)
        some = self._take(rows, starts, pd.RangeIndex(len(units), name=self.units.name))
        if self.clusters:  # the copies of a cluster are different clusters
            copy = pd.Series(units).groupby(units).cumcount().to_numpy()[some.unit]
            for name, codes in self.clusters.items():
                some.extra[CLUSTER + name] += copy * (codes.max() + 1)
        return some

    def labelled_as(self, whole: "Design", units: IntArray) -> "Design":
        """Return ``whole.take_units(units)`` with its formula, and its own labels."""
        rows, _ = within.take_units(whole.starts, units)
        if whole.sample.rows is not None:
            rows = whole.sample.rows[rows]
        sample = replace(whole.sample, rows=rows, is_resample=True)
        return replace(
            self, units=whole.units[units], sample=sample, source=whole.source
        )

    def take_rows(self, keep: BoolArray) -> "Design":
        """Return a design of the marked rows, without the units that have none."""
        rows = np.flatnonzero(keep)
        counts = np.bincount(self.unit[rows])
        used = np.flatnonzero(counts)
        return self._take(rows, within.starts_of(counts[used]), self.units[used])

    def narrowed(self, keep: BoolArray, why: str | None = None) -> "Design":
        """Return `take_rows`, still tied to the user's rows and formula."""
        rows, dropped = self.sample.rows, self.sample.dropped
        rows = np.flatnonzero(keep) if rows is None else rows[keep]
        if why is not None:
            dropped = dropped | {why: dropped.get(why, 0) + self.n_rows - len(rows)}
        sample = replace(self.sample, rows=rows, dropped=dropped)
        return replace(self.take_rows(keep), sample=sample, source=self.source)

    def _take(self, rows: IntArray, starts: IntArray, units: pd.Index) -> "Design":
        return replace(
            self,
            y=self.y[rows],
            X=self.X.T.take(rows, axis=1).T,
            Z=self.Z.T.take(rows, axis=1).T,
            starts=starts,
            units=units,
            sample=Sample(pd.RangeIndex(len(rows))),
            period=None if self.period is None else self.period[rows],
            offset=None if self.offset is None else self.offset[rows],
            extra={key: values[rows] for key, values in self.extra.items()},
            source=None,
        )

    def row_series(self, values: FloatArray, name: str | None = None) -> pd.Series:
        """Label one value a row with the input's index, in the input's order."""
        self.require_rows("A value for every row")
        rows, index = self.sample.rows, self.sample.index
        if rows is None:
            return pd.Series(values, index, name=name)
        if self.sample.is_resample:
            return pd.Series(values, index[rows], name=name)
        slot = np.full(len(index), -1, dtype=np.intp)
        slot[rows] = np.arange(len(rows))
        used = slot >= 0
        return pd.Series(values[slot[used]], index[used], name=name)


def needs_rows(user: str, remedy: str = "") -> PanelDataError:
    """Return the error for something that a Dask frame cannot be used for."""
    return PanelDataError(
        f"{user} needs the rows, and a model of a Dask frame holds no rows: only each "
        "unit's means and cross-products. "
        + (remedy or "Fit a pandas frame, such as a sample of the units.")
    )


def take_columns(matrix: FloatArray, columns: Sequence[int]) -> FloatArray:
    """Return columns of a Fortran-ordered matrix: a view, if they are adjacent."""
    first = columns[0] if len(columns) else 0
    if list(columns) == list(range(first, first + len(columns))):
        return matrix[:, first : first + len(columns)]
    return matrix.T.take(columns, axis=0).T
