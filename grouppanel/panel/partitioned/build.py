"""Build the condensed design of a formula and a Dask frame.

The passes are: the distinct labels; where the units lie; any stateful transforms; a
survey of the rows that are kept, and of the factors' levels; and the statistics. Rows
move between workers only if a unit is split, and something looks along its rows.
"""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import delayed

from grouppanel._errors import PanelDataError, silenced
from grouppanel._typing import IntArray
from grouppanel.panel import limits
from grouppanel.panel.build import (
    VECTORS,
    advising_on_names,
    assemble,
    check_design,
    warn_of_lost_units,
)
from grouppanel.panel.condensed import Cells
from grouppanel.panel.dependence import looks_along_units
from grouppanel.panel.design import Design, needs_rows
from grouppanel.panel.misreadings import check_excluded
from grouppanel.panel.partitioned import statistics, tasks
from grouppanel.panel.partitioned.catalog import Catalog, PartFrame, concatenated
from grouppanel.panel.partitioned.learning import Teacher
from grouppanel.panel.partitioned.partitions import (
    Partitions,
    buckets_of,
    persisted,
    projected,
    rows_by_bucket,
)
from grouppanel.panel.partitioned.reading import Brief, Survey, survey
from grouppanel.panel.plan import Plan
from grouppanel.panel.recalled import Recalled
from grouppanel.panel.source import Learnt, Request, Source
from grouppanel.panel.times import reads_as_time

_PATHS = "A period effect in the bar"
_PATHS_REMEDY = "Write TimeEffects outside the bar, or fit a pandas frame."
# Beyond this, the workers merge a unit's statistics before they send them.
_MOST_PIECES_A_UNIT = 1.5


def build_condensed(
    formula: str, data: Any, scope: Mapping[str, Any], products: bool, **options: Any
) -> Design:
    """Do for a Dask frame what `build_design` does; see `Wanted` for `products`."""
    for option in VECTORS:
        if not isinstance(options.get(option), str | None):
            raise PanelDataError(
                f"With a Dask frame, {option}= must name a column. Make it one."
            )
    if options.get("absorb") is not None:
        raise needs_rows(
            "absorb=", "Put C(level) in the formula, or fit a pandas frame."
        )
    return _Passes(Request(formula, **options), data, scope).design(products)


class _Passes:
    """The passes over one frame, and what they have found."""

    def __init__(self, request: Request, data: Any, scope: Mapping[str, Any]) -> None:
        frame = PartFrame(data._meta)
        with silenced(), advising_on_names(request, frame):  # the workers will warn
            outline = Recalled(request, frame, scope, Learnt(), pd.Index([]))
        check_excluded(outline)
        if outline.varying_periods:
            raise needs_rows(_PATHS, _PATHS_REMEDY)
        unit, time = outline.unit_name, outline.time_name
        used = {
            unit,
            time,
            *(n for e in outline.expressions.values() for n in e.columns),
        }
        self._names = [n for n in (*frame.columns, *frame.levels) if n and n in used]
        for name in self._names:
            frame.column(name)  # which refuses a type that cannot be read
        self._data, self._outline = data, outline
        self._partitions = partitions = Partitions(
            projected(data, self._names).to_delayed(),
            data._meta,
            unit,
            time,
            request.time_step,
            others=self._names,
        )
        self._catalog, self._parts = partitions.catalog, partitions.parts
        self._refuse_implied_time()
        learnt = Learnt(times=None if time is None else self._catalog.normal[time])
        self._brief = Brief(request, outline.namespace.borrowed, learnt)
        self._are_whole = partitions.pieces_a_unit <= 1

    def design(self, products: bool) -> Design:
        """Return the design."""
        needs_history = looks_along_units(self._outline.expressions.values())
        if not self._are_whole and (
            needs_history or self._partitions.may_repeat_a_period()
        ):
            self._make_units_whole()
        surveys = self._learn()
        template = self._template()
        wanted = statistics.Wanted(self._possible_lags(template), products)
        if wanted.lagged and not self._are_whole:
            self._make_units_whole()
        cells, findings = self._condense(template, wanted)

        request, units = self._brief.request, self._catalog.units
        design = statistics.condensed_design(
            template, cells, units, wanted, str(request.unit_weights)
        )
        missing, dropped = self._losses(surveys)
        n_lost = len(units) - design.n_units
        warn_of_lost_units(n_lost if missing else 0, units)
        names = dict.fromkeys(design.x_names + design.z_names)
        evidence = np.min([each.lag_evidence for each in findings], axis=0)
        shown_as_lags = compress(wanted.lagged, (evidence == 1).any(axis=1))
        design = replace(
            design,
            sample=replace(
                template.sample, missing=missing, dropped=dropped, lost_units=n_lost
            ),
            source=self._source(findings),
            lagged=tuple(dict.fromkeys([*template.lagged, *shown_as_lags])),
            period_only=tuple(compress(names, statistics.follows_period(findings))),
        )
        return check_design(design)

    def _refuse_implied_time(self) -> None:
        """Refuse a ``C(year)`` in the bar that a pandas frame could take for time."""
        outline = self._outline
        if outline.time_name is not None or not outline.request.code_periods:
            return
        for name in outline.names_coded_in_bars(self._names):
            parts, meta = self._partitions.parts, self._data._meta
            with silenced():
                values = Partitions(parts, meta, name).catalog.normal[name]
            if len(values) >= self._catalog.unit_rows.max(initial=0) and (
                reads_as_time(values)
            ):
                raise needs_rows(_PATHS, _PATHS_REMEDY)

    def _make_units_whole(self) -> None:
        self._parts = persisted(list(self._partitions.regrouped().values()))
        self._are_whole = True

    def _learn(self) -> list[Survey]:
        """Fill in `Learnt`, and return the partitions' surveys."""
        catalog, axis = self._partitions.on_workers, self._catalog.axis
        periods = None if axis is None else axis.moments
        teacher = Teacher(self._outline, self._parts, catalog, periods)
        while True:
            brief = self._brief
            teacher.teach(brief)
            tried = tasks.attempts(survey, self._parts, catalog, tasks.shared(brief))
            outcomes = dask.compute(*tried)
            if all(each.value is None or each.value.is_defined for each in outcomes):
                break
            if any(each.error for each in outcomes):
                tasks.settled(outcomes)
            earlier = (*brief.earlier, copy.deepcopy(brief.learnt.state))
            self._outline.forget(brief.learnt.state)
            self._brief = replace(brief, earlier=earlier)

        surveys: list[Survey] = tasks.settled(outcomes)
        self._brief = replace(brief, learnt=self._with_totals(brief.learnt, surveys))
        return surveys

    def _with_totals(self, learnt: Learnt, surveys: Sequence[Survey]) -> Learnt:
        found = [each for each in surveys if each.n_rows]
        if not found:
            outline = self._outline
            outline.missing, dropped = self._losses(surveys)
            raise outline.no_rows_left(next(reversed(dropped), None))
        n_rows = sum(each.n_rows for each in found)
        return replace(
            learnt,
            examples={
                text: _distinct_rows([each.examples[text] for each in found])
                for text in found[0].examples
            },
            period_sizes=(
                None
                if learnt.times is None
                else np.sum([each.period_sizes for each in found], 0)
            ),
            mean_weights={
                text: sum(each.weight_sums[text] for each in found) / n_rows
                for text in found[0].weight_sums
            },
        )

    def _losses(self, surveys: Sequence[Survey]) -> list[dict[str, int]]:
        """Return the rows that lack a value, and those with a weight of zero."""
        missing, dropped = Counter[str](), Counter[str]()
        for each in surveys:
            missing.update(each.missing)
            dropped.update(each.dropped)
        outline, factors = self._outline, self._outline.expressions
        inputs = (source.name for e in factors.values() for source in e.inputs.values())
        causes = [outline.unit_name, outline.time_name, *inputs, *factors]
        in_order = sorted(missing, key=causes.index)
        return [{cause: missing[cause] for cause in in_order}, dict(dropped)]

    def _empty_frame(self) -> pd.DataFrame:
        """Return the columns that were read, in normal form and without rows."""
        frame = PartFrame(self._data._meta, self._catalog)
        empty = pd.DataFrame({name: frame.column(name) for name in self._names})
        return empty.assign(**{self._outline.unit_name: np.empty(0, dtype=np.intp)})

    def _template(self) -> Design:
        """Return the design without any rows."""
        brief, frame = self._brief, PartFrame(self._empty_frame())
        with silenced():
            reading = Recalled(
                brief.request, frame, brief.borrowed, brief.learnt, self._catalog.units
            )
        plan = Plan(reading)
        scales = {column.name: column.scale for column in plan.x}
        for column in plan.z:  # as the statistics hold one column of each name
            if scales.get(column.name, column.scale) != column.scale:
                raise PanelDataError(
                    f"With a Dask frame, {column.name} must have the same multiplier "
                    "inside the bar as outside it."
                )
        return assemble(reading)

    def _possible_lags(self, template: Design) -> tuple[str, ...]:
        """Name the lagged outcomes, and the columns that are such in a few units."""
        names = tuple(dict.fromkeys(template.x_names + template.z_names))
        arguments = self._partitions.on_workers, tasks.shared(self._brief), names
        [evidence] = tasks.run(_check_sample, [self._partitions.sample()], *arguments)
        # A lag that the sample is too short to show may still be one.
        is_possible = (evidence == 1).any(axis=1) | (evidence == 2).all(axis=1)
        possible = {*template.lagged, *compress(names, is_possible)}
        return tuple(name for name in names if name in possible)

    def _condense(
        self, template: Design, wanted: statistics.Wanted
    ) -> tuple[Cells, list[statistics.Findings]]:
        width = statistics.count_columns(template, wanted)
        limits.check_size(
            f"Numbers in the statistics of {len(self._catalog.units):,} units",
            int(np.minimum(self._catalog.unit_rows, width + 1).sum()) * width,
            limits.MAX_CELLS // 4,
            "Use fewer columns, or a sample of the units.",
        )
        partitions, condense = self._partitions, delayed(_condensed, nout=2)
        given = partitions.on_workers, tasks.shared(self._brief), tasks.shared(wanted)
        cells, outcomes = zip(*(condense(p, *given) for p in self._parts), strict=True)
        if not self._are_whole and partitions.pieces_a_unit > _MOST_PIECES_A_UNIT:
            buckets = [placement.buckets for placement in partitions.placements]
            edges = tasks.shared(partitions.edges)
            merged = tasks.exchanged(cells, buckets, _split, Cells.merged, edges)
            cells = tuple(merged.values())
        cells, outcomes = dask.compute(list(cells), list(outcomes))
        with silenced():
            findings = tasks.settled(outcomes)
        whole = Cells.merged(cells)
        assert whole is not None
        return whole, findings

    def _source(self, findings: Sequence[statistics.Findings]) -> Source:
        brief = self._brief
        of_units = {
            name: pd.concat([each.unit_means[name] for each in findings])
            for name in findings[0].unit_means
        }
        return Source(
            brief.request,
            self._empty_frame(),
            brief.borrowed,
            trusted=True,
            learnt=replace(brief.learnt, means=brief.learnt.means | of_units),
            dask_frame=self._data,
        )


def _distinct_rows(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    columns = {name: concatenated([f[name] for f in frames]) for name in frames[0]}
    return pd.DataFrame(columns).drop_duplicates(ignore_index=True)


def _check_sample(
    data: pd.DataFrame, catalog: Catalog, brief: Brief, names: tuple[str, ...]
) -> IntArray:
    """Look for lags in whole units, and for what no one partition could show."""
    reading, design = statistics.read_design(data, catalog, brief)
    if design is not None:
        reading.refuse_dependence()
    return statistics.lag_evidence(design, names)


def _condensed(*arguments: Any) -> tuple[Cells | None, tasks.Outcome]:
    outcome = tasks.attempt(statistics.condense, *arguments)
    cells, findings = outcome.value or (None, None)
    return cells, outcome._replace(value=findings)


def _split(cells: Cells | None, wanted: list[int], edges: IntArray) -> list[Any]:
    if cells is None:
        return [None] * len(wanted)
    buckets = buckets_of(cells.codes // statistics.CELLS_A_UNIT, edges)
    return [cells.take(rows) for rows in rows_by_bucket(buckets, wanted)]
