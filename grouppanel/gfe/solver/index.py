"""The second step for a family in which a row depends on its linear index.

The working parameters are those of centred regressors, and a group's effects are its q
slopes and then its cells' intercepts: one a period, one in all, or none. `finish` maps
them to the reported ones, which are the user's.

An effect is infinite in two ways. A cell whose outcome is always 0 (or always 1) gets
an infinite intercept at once. Other separation shows as rows whose weight has vanished
when the likelihood stops rising; what only those rows identify is reported as infinite.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families._rows import GaussianRows, RowKernel
from grouppanel.gfe.kernels._index import IndexRows
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.curvature import Curvature
from grouppanel.gfe.solver.step import Equations, Reporting, SecondStep, Solution
from grouppanel.inference.covariance import Covariance, GroupedInfluence
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.numerics.bordered import sum_by_group
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.within import unit_sums

_MAX_STEPS, _MAX_HALVINGS = 100, 60
_TOLERANCE, _FLAT = 1e-10, 1e-7  # on the Newton decrement, and on a row's weight
_FAR = 8.0  # a start that moves the index this much may be on its way to infinity

# A fit with its marks; its working values, filled in; the map that fills them in.
Identified = tuple[GroupFit, FloatArray, Reporting]


class IndexStep(SecondStep):
    """Maximum likelihood by Newton's method, for an `IndexFamily`."""

    def __init__(self, design: Design, family: Any) -> None:
        design, self.constant = family.kernel_design(design)
        self.design, self.family = design, family
        slopes = [j for j, name in enumerate(design.z_names) if name != INTERCEPT]
        p, q, k = len(design.x_names), len(slopes), len(design.varying_names)
        self.p, self.q, self.k = p, q, k

        scaling = Scaling.grouped(design)
        columns = [*slopes, *(len(design.z_names) + j for j in range(p))]
        shift, scale = scaling.shift[columns], scaling.scale[columns]
        self._slopes, self._slope_shifts = slopes, shift[:q]
        self.common_scale = scale[q:]
        self.effect_scale = np.append(scale[:q], np.ones(k - q))
        self.rows = IndexRows(
            y=design.y,
            offset=design.offset,
            weights=design.total_weights,
            X=design.X.T,
            Z=design.Z.T,
            slopes=np.array(slopes, dtype=np.intp),
            shift=shift,
            starts=design.starts,
            periods=design.period if design.varying_periods else None,
            C=k - q,
        )

        # Reported effect j is working effect layout[j], less any shifts that it took
        # up: together they are effect_map @ effects + cross_map @ common.
        self.layout = np.argsort([*slopes, *(j for j in range(k) if j not in slopes)])
        is_cell = self.layout >= q
        self.effect_map = np.eye(k)[self.layout]
        self.effect_map[is_cell, :q] = -shift[:q]
        self.cross_map = np.outer(is_cell, -shift[q:])
        self.common_map = np.eye(p)
        if INTERCEPT in design.x_names:
            self.common_map[design.x_names.index(INTERCEPT)] -= shift[q:]

        self.resolution = family.resolution(design.y, scaling.y_scale)

    def maximise(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Maximise the likelihood, halving any step that would lower it."""
        p, k, is_quadratic = self.p, self.k, self.family.is_least_squares
        size = (int(labels.max()) + 1) * k * (k + p)
        remedy = "Use fewer groups, or coarser periods."
        check_size("Covariances of the group effects", size, MAX_CELLS // 10, remedy)
        point, converged = np.append(*self._start(labels, start)), False
        loglike, sums = self._sums(self.family.kernel, labels, point)
        for iteration in range(_MAX_STEPS):
            curvature = Curvature(*sums)
            step = self._newton_step(curvature)
            decrement = float(curvature.gradient @ step)
            # Least squares takes one step, and a second to mend its rounding error.
            is_exact = is_quadratic and iteration > 0
            if is_exact or decrement <= _TOLERANCE * self.resolution:
                point, loglike, converged = point + step, loglike + decrement / 2, True
                break
            for halving in range(_MAX_HALVINGS):
                trial = point + 0.5**halving * step
                value, sums = self._sums(self.family.kernel, labels, trial)
                if is_quadratic or loglike - value <= 1e-11 * abs(loglike):
                    break
            else:
                break
            point, loglike = trial, value
        if start is not None and not converged:
            return self.maximise(labels)
        loglike = min(loglike, 0.0) if is_quadratic else loglike
        return Solution(labels, point[:p], point[p:].reshape(-1, k), loglike, converged)

    def _newton_step(self, curvature: Curvature) -> FloatArray:
        return curvature.newton_step()

    def _sums(
        self, kernel: RowKernel, labels: IntArray, point: FloatArray, flat: float = 0.0
    ) -> tuple[float, list[FloatArray]]:
        """Return the log-likelihood at a stacked point, and what `Curvature` takes."""
        p, q, n_groups = self.p, self.q, (len(point) - self.p) // self.k
        by_cell = np.zeros((n_groups, self.k - q, q + p + 2))
        sums = [by_cell, np.zeros((n_groups, q, q + p + 1)), np.zeros((p, p + 1))]
        return self.rows.curvature(kernel, labels, point, flat, *sums), sums

    def _start(
        self, labels: IntArray, start: Solution | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the cells' means, or as much of `start` as is not `_FAR` from them."""
        common, effects = np.zeros(self.p), np.zeros((labels.max() + 1, self.k))
        if self.family.is_least_squares:
            return common, effects
        offset = self.design.offset
        has_intercept = self.k > self.q or INTERCEPT in self.design.x_names
        if (
            self.q
            and offset is not None
            and (np.ptp(offset) > _FAR or not has_intercept)
        ):
            effects[:, : self.q], offset = self._against(offset, labels, has_intercept)
        if self.k > self.q:
            effects[:, self.q :] = self._intercepts(labels, offset)
        elif has_intercept:
            pooled = self._intercepts(np.zeros_like(labels), offset).item()
            common[self.design.x_names.index(INTERCEPT)] = np.clip(pooled, -700, 700)
        if start is None or any(abs(start.common - common) * self.common_scale > _FAR):
            return common, effects
        usable = np.isfinite(effects) & np.isfinite(start.effects)
        change = np.where(usable, start.effects, 0.0) - np.where(usable, effects, 0.0)
        near = (np.abs(change) * self.effect_scale).max(axis=1, keepdims=True) < _FAR
        return start.common, effects + change * near

    def _against(
        self, offset: FloatArray, labels: IntArray, has_intercept: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the slopes that best make up for an offset, and what they leave.

        From zero, a large one would leave no row any weight.
        """
        design = self.design
        slopes = design.Z[:, self._slopes] - self._slope_shifts
        wanted = self.family.level(replace(design, offset=None)) - offset
        ones = np.ones((design.n_rows, int(has_intercept)))
        columns = np.column_stack([slopes, ones, wanted])
        by_unit = [
            unit_sums(columns * each[:, None], design.starts) for each in columns.T[:-1]
        ]
        sums = sum_by_group(np.stack(by_unit, axis=1), labels, labels.max() + 1)
        products = sums[:, :, :-1]
        found = (invert(products, diagonal(products)) @ sums[:, :, -1:])[:, : self.q, 0]
        return found, offset + (slopes * found[labels[design.unit]]).sum(axis=1)

    def _intercepts(self, labels: IntArray, offset: FloatArray | None) -> FloatArray:
        """Return the intercept that fits each cell's mean: 0 if it has no rows."""
        design, n_cells = self.design, max(self.k - self.q, 1)
        cells = np.repeat(labels * n_cells, design.counts)
        if design.varying_periods and design.period is not None:
            cells += design.period
        size = (labels.max() + 1) * n_cells
        intercepts = self.family.intercepts(
            design.y, offset, cells, size, design.total_weights
        )
        return intercepts.reshape(-1, n_cells)

    def unit_loglikes(self, solution: Solution) -> Iterator[FloatArray]:
        """Yield, group by group, every unit's log-likelihood in that group."""
        kernel, n_units = self.family.kernel, self.design.n_units
        for groups in batches(len(solution.effects), n_units, IN_MEMORY):
            point = np.append(solution.common, solution.effects[groups])
            loglikes = np.zeros((groups.stop - groups.start, n_units))
            self.rows.unit_loglikes(kernel, point, loglikes)
            yield from loglikes

    def llf(self, solution: Solution) -> float:
        """Return the full log-likelihood; for least squares, at the best variance."""
        return self.family.llf(solution.loglike, self.constant, self.design)

    def finish(self, solution: Solution) -> tuple[GroupFit, Equations]:
        """Find what is infinite or unidentified, and undo the centring."""
        labels, point = solution.labels, solution.stacked()
        saturated, is_quadratic = np.isinf(point), self.family.is_least_squares
        flat = 0.0 if is_quadratic else _FLAT * self.resolution
        weighted = Curvature(*self._sums(self.family.kernel, labels, point, flat)[1])
        unweighted = weighted
        if weighted.dropped.any() and not is_quadratic:  # weights of 1 give the rank
            origin = np.where(saturated, point, 0.0)
            unweighted = Curvature(*self._sums(GaussianRows(), labels, origin)[1])
        fit, values, fill = self._identify(solution, weighted, unweighted)
        if self.design.entity_effects and self.design.varying_periods:
            fit = replace(fit, rank=fit.rank - fit.n_groups)  # paths sum to zero
        values = self._reported(values[:, None])[:, 0]
        values[self._reordered(saturated)] = point[saturated]

        def to_reported(working: Covariance) -> Covariance:
            cov = fill.covariance(working)
            blocks = self.effect_map @ cov.blocks @ self.effect_map.T
            return Covariance(self._reported(cov.loadings), cov.core, blocks)

        def pull_back(combinations: FloatArray) -> FloatArray:
            common, effects = np.split(combinations, [self.p], axis=1)
            effects = effects.reshape(len(common), fit.n_groups, self.k)
            common = common @ self.common_map + effects.sum(axis=1) @ self.cross_map
            effects = (effects @ self.effect_map).reshape(len(common), -1)
            return fill.pull_back(np.hstack([common, effects]))

        scores, reporting = (
            partial(self._scores, solution),
            Reporting(to_reported, pull_back),
        )
        return fit.at(values), Equations(weighted.system, scores, reporting)

    def _scores(
        self, solution: Solution, units: IntArray, by_row: bool
    ) -> GroupedInfluence:
        labels, point = solution.labels, solution.stacked()
        group = np.repeat(labels[units], self.design.counts[units] if by_row else 1)
        out = np.zeros((len(group), self.p + self.k))
        self.rows.scores(self.family.kernel, labels, point, units, by_row, out)
        return GroupedInfluence(out[:, : self.p], out[:, self.p :], group)

    def unit_scores(self, solution: Solution) -> FloatArray:
        """Return each unit's score in `common` and in its group's effects."""
        scores = self._scores(solution, np.arange(self.design.n_units), False)
        return np.hstack([scores.common, scores.effects])

    def _identify(
        self, solution: Solution, weighted: Curvature, unweighted: Curvature
    ) -> Identified:
        """Mark the fit, and give each unidentified effect the other groups' average."""
        p, point = self.p, solution.stacked()
        if not weighted.dropped.any():
            none = np.zeros(len(point), dtype=bool)
            fit = solution.record(len(point), none, none, none, self.design)
            return fit, point, Reporting()
        saturated = np.isinf(point)
        dropped = unweighted.dropped & ~saturated
        unidentified, aliases = self._reordered(dropped), unweighted.aliases(dropped)
        separating = weighted.aliases(weighted.dropped & ~unweighted.dropped)
        separating /= np.append(self.common_scale, self.effect_scale)
        infinite = self._moved(separating) | self._reordered(saturated)
        infinite &= ~unidentified
        confounded = self._moved(aliases[:, :p] / self.common_scale)
        marks = unidentified, infinite, confounded
        fit = solution.record((~dropped).sum(), *marks, self.design)

        # Effect j, where it is dropped, moves along its alias by averages[j] @ values.
        wanted = np.flatnonzero(fit.split(dropped)[1].any(axis=0))
        moves, averages = aliases[:, p + wanted], np.zeros((len(wanted), len(point)))
        shares = fit.shares()[:, np.argsort(self.layout)]
        averages[np.arange(len(wanted)), fit.places[:, wanted]] = shares[:, wanted]
        # Averages of cells include what filling in the slopes does to them.
        slopes, cells = wanted < self.q, wanted >= self.q
        averages[cells] += averages[cells] @ moves[:, slopes] @ averages[slopes]
        values = np.where(saturated, 0.0, point)
        values += moves @ (averages @ values)
        filling = Reporting(
            lambda cov: cov.shifted(moves, averages),
            lambda combinations: combinations + combinations @ moves @ averages,
        )
        return fit, values, filling

    def _moved(self, moves: FloatArray) -> BoolArray:
        """Mark the reported parameters that working `moves` change beyond rounding."""
        change = np.abs(self._reported(moves)).sum(axis=1)
        effect_scale = np.resize(self.effect_scale[self.layout], len(change) - self.p)
        return change * np.append(self.common_scale, effect_scale) > 1e-6

    def _reordered(self, marks: BoolArray) -> BoolArray:
        """Put marks of the stacked working parameters in the reported order."""
        effects = marks[self.p :].reshape(-1, self.k)
        return np.append(marks[: self.p], effects[:, self.layout])

    def _reported(self, working: FloatArray) -> FloatArray:
        """Map each column of stacked working parameters to the reported ones."""
        common, effects = working[: self.p], working[self.p :]
        by_group = effects.reshape(len(effects) // self.k, self.k, working.shape[1])
        by_group = self.effect_map @ by_group
        by_group += self.cross_map @ common
        return np.vstack([self.common_map @ common, by_group.reshape(effects.shape)])
