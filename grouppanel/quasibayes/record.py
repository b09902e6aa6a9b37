"""What a fit found, in the user's units. This is what a saved file holds."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.quasibayes.options import Options
from grouppanel.quasibayes.solver.diagnostics import Diagnostics

_FEWEST_TO_DIAGNOSE = 50  # draws that every chain spends on the modal number of groups


@record("quasibayes.draws")
class Draws:
    """n draws. The solver keeps its working coordinates in the same layout."""

    common: FloatArray  # (n, p)
    effects: FloatArray  # (n, max_groups, dim), zero past a draw's n_groups
    sizes: np.ndarray  # (n, max_groups), likewise; with any sampling weights
    n_groups: np.ndarray  # (n,)
    losses: FloatArray  # (n,)
    # (n, max_groups, m) on the membership terms; without them, m is 0 or it is None.
    logit: FloatArray | None = None

    def _arrays(self) -> list[np.ndarray]:
        return [array for array in vars(self).values() if array is not None]

    def __len__(self) -> int:
        return len(self.losses)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Draws":
        return Draws(*(array[chosen] for array in self._arrays()))

    @staticmethod
    def join(parts: Sequence["Draws"]) -> "Draws":
        """Return the draws of `parts`, one after another."""
        by_field = zip(*(part._arrays() for part in parts), strict=True)
        return Draws(*map(np.concatenate, by_field))

    @property
    def in_use(self) -> BoolArray:
        """Which of the (n, max_groups) places hold a group."""
        return np.arange(self.sizes.shape[1]) < self.n_groups[:, None]

    @property
    def has_logit(self) -> bool:
        """Whether the shares depend on membership terms."""
        return self.logit is not None and self.logit.shape[2] > 0

    def modal_n_groups(self) -> int:
        """Return the most frequent number of groups."""
        return int(np.bincount(self.n_groups).argmax())

    def with_groups(self, n_groups: int) -> "Draws":
        """Return the draws that have `n_groups` groups, without their padding."""
        chosen = self.n_groups == n_groups
        draws, kept = self if chosen.all() else self[chosen], np.s_[:, :n_groups]
        logit = None if draws.logit is None else draws.logit[kept]
        return replace(
            draws, effects=draws.effects[kept], sizes=draws.sizes[kept], logit=logit
        )

    def reordered(self, order: IntArray) -> "Draws":
        """Return the draws with group g of draw m taken from its ``order[m, g]``."""
        flat = order + order.shape[1] * np.arange(len(self))[:, None]
        effects = self.effects.reshape(order.size, -1).take(flat, axis=0)
        logit = self.logit
        if logit is not None:
            logit = logit.reshape(order.size, logit.shape[2]).take(flat, axis=0)
        return replace(self, effects=effects, sizes=self.sizes.take(flat), logit=logit)

    def best_effects(self) -> FloatArray:
        """Return the effects of the draw with the least loss."""
        return self.effects[self.losses.argmin()]

    def average_effects(self) -> FloatArray:
        """Return each draw's average of the effects over the units: (n, dim)."""
        return np.einsum("mg,mgj->mj", self.sizes / self.sizes[0].sum(), self.effects)


@record("quasibayes.calibration")
class Calibration:
    """The search for the learning rate, with an entry for each step."""

    rates: FloatArray
    coverage: FloatArray  # the target's, in the resamples
    params_coverage: FloatArray  # the lowest among `params`
    chosen: int  # the step
    widening: float  # the factor on the chosen step's intervals
    coefficient_widening: FloatArray  # (p + dim,): those on `coefficient_draws`
    n_units: int  # in a resample
    # The rest is None under the convention of release 0.1.
    fresh_coverage: float | None = None  # in resamples that set nothing
    fresh_params_coverage: float | None = None
    error_noise: FloatArray | None = None  # relative, in the errors of `params`
    n_resamples: int | None = None  # behind those errors
    stretching: FloatArray | None = None  # a matrix in place of `coefficient_widening`
    logit_widening: float = 1.0  # the factor on the membership terms' errors


@record("quasibayes.fit")
class Fit:
    """The draws, chain after chain, and what they say of each unit.

    Draws with the modal number of groups, G, have those matched and in the reported
    order. In any other draw they are sorted in the same way, but by its own effects.
    """

    options: Options
    learning_rate: float
    calibration: Calibration | None
    thin: int  # sweeps for each draw
    draws: Draws  # before any widening
    average_effects: FloatArray  # (n, dim): over the units, likewise
    labels: np.ndarray | None  # (n, n_units) of uint8, if they are kept
    known_places: np.ndarray  # (n, n_known): the label of each known group in each draw
    membership_counts: np.ndarray  # (n_units, G), over the modal draws
    unit_effects: FloatArray  # (n_units, dim): the mean over all draws
    reported: IntArray  # where `params` stand in `coefficient_draws`
    separating: tuple[str, ...] = ()  # membership terms

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n_groups(self) -> int:
        """The modal number of groups."""
        return self.membership_counts.shape[1]

    @property
    def is_modal(self) -> BoolArray:
        """Which draws have that number."""
        return self.draws.n_groups == self.n_groups

    @property
    def n_occupied(self) -> IntArray:
        """Each draw's number of groups that have a unit."""
        return np.count_nonzero(self.draws.sizes, axis=1)

    @property
    def widening(self) -> float:
        """The factor by which calibration spreads the draws about their mean."""
        return 1.0 if self.calibration is None else self.calibration.widening

    def widened(self, values: FloatArray, by: FloatArray | None = None) -> FloatArray:
        """Spread values of the draws by `widening`, or `by` a factor for each."""
        if self.widening == 1:
            return values
        mean = values.mean(axis=0)
        return mean + (self.widening if by is None else by) * (values - mean)

    @cached_property
    def coefficient_draws(self) -> FloatArray:
        """The common coefficients and the average effects: (n, p + dim)."""
        values = np.hstack([self.draws.common, self.average_effects])
        if self.calibration is None:
            return values
        if (stretching := self.calibration.stretching) is not None:
            mean = values.mean(axis=0)
            return mean + (values - mean) @ stretching.T
        return self.widened(values, self.calibration.coefficient_widening)

    @cached_property
    def group_draws(self) -> FloatArray:
        """The groups' effects in the modal draws: (n_modal, G, dim)."""
        return self.widened(self.draws.with_groups(self.n_groups).effects)

    def widened_draws(self) -> Draws:
        """Return the draws with their coefficients spread as the reported ones are."""
        draws, effects = self.draws, self.draws.effects.copy()
        for count in np.unique(draws.n_groups):
            chosen = draws.n_groups == count
            effects[chosen, :count] = self.widened(effects[chosen, :count])
        common = self.coefficient_draws[:, : draws.common.shape[1]]
        return replace(draws, effects=effects, common=common)

    @cached_property
    def group_effects(self) -> FloatArray:
        """Their mean: (G, dim)."""
        return self.group_draws.mean(axis=0)

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Split the first axis of values for all draws into (chains, draws)."""
        return values.reshape(self.options.chains, -1, *values.shape[1:])

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Of `params`, the loss, a sampled count, the groups' effects and any logit.

        The effects are left out unless every chain has enough modal draws.
        """
        values = [*self.coefficient_draws.T[self.reported], self.draws.losses]
        if self.options.samples_n_groups:
            values.append(self.n_occupied)
        traces = [self.by_chain(each) for each in values]
        counts = self.by_chain(self.is_modal).sum(axis=1)
        if counts.min() >= _FEWEST_TO_DIAGNOSE or self.is_modal.all():
            flat = self.group_draws.reshape(counts.sum(), -1)
            chains = np.split(flat, counts.cumsum()[:-1])
            traces.extend(np.stack([each[: counts.min()].T for each in chains], axis=1))
        if self.draws.logit is not None and self.draws.has_logit:
            flat = self.draws.logit[:, 1:].reshape(len(self.draws), -1)
            traces.extend(self.by_chain(each) for each in flat.T)
        return Diagnostics(traces)

    @property
    def converged(self) -> bool:
        """Whether the chains have mixed."""
        return self.diagnostics.converged
