"""Run chains, and put the groups of their draws in a common order."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.design import Design
from grouppanel.quasibayes.kernels import _sampler
from grouppanel.quasibayes.options import Assumptions, Options
from grouppanel.quasibayes.record import Draws
from grouppanel.quasibayes.solver.coordinates import Coordinates
from grouppanel.quasibayes.solver.losses import Loss, build_loss
from grouppanel.quasibayes.solver.priors import PartitionPrior, effects_prior


class Start(NamedTuple):
    """Where a chain begins: effects (G, dim), common (p,) and shares (G,)."""

    effects: FloatArray
    common: FloatArray
    shares: FloatArray
    logit: FloatArray | None = None  # (G, m) with membership terms; by default, shares

    @classmethod
    def at(cls, draws: Draws, index: int) -> Self:
        """Return one draw as the start of another chain."""
        kept = index, slice(draws.n_groups[index])
        logit = draws.logit[kept] if draws.logit is not None else None
        return cls(
            draws.effects[kept], draws.common[index], draws.sizes[kept] + 0.5, logit
        )


@dataclass(frozen=True)
class Sampler:
    """A quasi-posterior in working coordinates, short of its learning rate."""

    loss: Loss
    coordinates: Coordinates
    prior: _sampler.Prior
    partitions: PartitionPrior

    @classmethod
    def of(
        cls,
        design: Design,
        assumptions: Assumptions,
        options: Options,
        coordinates: Coordinates,
        terms: FloatArray | None = None,
    ) -> Self:
        """Return the quasi-posterior of a design, with any standardised `terms`."""
        return cls(
            build_loss(design, assumptions.family, coordinates),
            coordinates,
            effects_prior(coordinates, assumptions),
            PartitionPrior.of(assumptions, options, terms, design.unit_weights),
        )

    @property
    def n_units(self) -> int:
        """The number of units."""
        return self.loss.products.n_units

    @property
    def work(self) -> int:
        """Roughly the operations in a sweep."""
        factoring = len(self.coordinates.shift) ** 3 // 6
        terms, n_groups = self.partitions.terms, self.partitions.max_groups
        of_logit = 0 if terms is None else terms.size * terms.shape[1] * n_groups**2
        return (n_groups + 3) * (self.loss.work + factoring) + of_logit

    def with_groups(self, n_groups: int) -> Self:
        """Return the quasi-posterior given the number of groups."""
        fixed = replace(self.partitions, max_groups=n_groups, log_v=None)
        return replace(self, partitions=fixed)

    def matching_order(self, draws: Draws, pivot: FloatArray) -> IntArray:
        """Return the order that puts each draw's groups nearest to `pivot`'s.

        Large groups count for more, as a nearly empty one may be anywhere in the prior.
        Groups that have known members never switch, so they stay first.
        """
        n_known, points = self.partitions.n_known, self.coordinates.points
        order = np.tile(np.arange(len(pivot)), (len(draws), 1))
        free = points(draws.effects[:, n_known:])
        weights = draws.sizes[:, n_known:] + 0.01
        _sampler.match(free, weights, points(pivot[n_known:]), order[:, n_known:])
        order[:, n_known:] += n_known
        return order


class Chain:
    """One Markov chain with `thin` sweeps to a draw, on all units or a resample."""

    def __init__(
        self,
        sampler: Sampler,
        start: Start,
        rate: float,
        rng: np.random.Generator,
        thin: int = 1,
        units: IntArray | None = None,
    ) -> None:
        partitions = sampler.partitions
        if units is not None:
            partitions = partitions.take(units)
        if partitions.log_v is None:
            loss = sampler.loss.kernel(sampler.prior, partitions.max_groups, units)
            self._kernel = _sampler.Chain(loss, partitions, start, rate, rng)
        else:
            n_slots = partitions.max_groups + _sampler.N_SPARE
            loss = sampler.loss.kernel(sampler.prior, n_slots, units)
            spread = sampler.coordinates.spread / np.sqrt(sampler.coordinates.dim)
            self._kernel = _sampler.MixtureChain(
                loss, partitions, start, rate, rng, spread=spread
            )
        self._thin, self._work = thin, sampler.work

    def labels(self) -> IntArray:
        """Return the current labels."""
        return self._kernel.current_labels()

    def burn(self, n_draws: int) -> Draws:
        """Discard draws while Metropolis steps adapt; return the last."""
        n_sweeps = n_draws * self._thin
        return Draws(*self._kernel.run(1, n_sweeps, self._work, True, None))

    def sample(self, n_draws: int, labels: np.ndarray | None = None) -> Draws:
        """Return the next draws, and fill any (n_draws, n_units) uint8 `labels`."""
        return Draws(*self._kernel.run(n_draws, self._thin, self._work, False, labels))
