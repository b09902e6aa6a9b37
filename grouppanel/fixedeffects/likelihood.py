"""Profile a user's `Likelihood`, by giving each unit a group of its own."""

from dataclasses import replace

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.differences import FLATTEST
from grouppanel.families.driver import Parameters
from grouppanel.families.stages import Stages
from grouppanel.fixedeffects.profile import Geometry, Profile, Profiler
from grouppanel.numerics.elimination import COLLINEAR, diagonal, independent_columns
from grouppanel.panel.design import Design
from grouppanel.panel.weighting import weighted

_NEGLIGIBLE = 1e-3  # of a flat direction, which numerical derivatives find roughly


class LikelihoodProfiler(Profiler):
    """The profile likelihood of a `UserFamily`. Its working effects are the user's."""

    def __init__(self, design: Design, family: UserFamily) -> None:
        self.design, self._bound = design, family.bind(design).with_unit_weights()
        self._stages = Stages(self._bound, np.arange(design.n_units))

    def maximise(self) -> Profile:
        """Start every unit from the pooled fit."""
        pooled = Stages(self._bound, np.zeros(self.design.n_units, dtype=np.intp))
        (effects, common), _ = pooled.maximise()
        start = Parameters(np.repeat(effects, self.design.n_units, axis=0), common)
        return self._profile(*self._stages.maximise(start))

    def at(self, common: FloatArray, near: Profile) -> Profile:
        """Return the profile at `common`, with the derivatives of `near`."""
        start = Parameters(
            near.effects - near.response @ (common - near.common), common
        )
        point, _ = self._stages.maximise(start, hold_common=True)
        loglike = float(self._bound.loglike(*point).sum())
        return replace(near, common=common, effects=point.effects, loglike=loglike)

    def llf(self, profile: Profile) -> float:
        """Return the log-likelihood."""
        return profile.loglike

    def _profile(self, point: Parameters, converged: bool) -> Profile:
        found, k = self._stages.conditions(point), point.effects.shape[1]
        system, blocks = found.system, found.jacobian[:, :k, :k]
        scores = found.scores[:, k:]
        scores = scores - np.einsum("npk,nk->np", system.feedback, found.scores[:, :k])
        diverging = found.diverging[:, :k]
        aliases = np.where(np.abs(found.null) > _NEGLIGIBLE, found.common_moves, 0.0)
        aliases = aliases[
            :, aliases.any(axis=0) & ~aliases[found.diverging[0, k:]].any(axis=0)
        ]
        # These are of each unit by itself, whatever its weight.
        weights = self.design.unit_weights
        products = weighted(
            blocks + blocks.mT, None if weights is None else 1 / weights
        )
        products, inverse = products / 2, weighted(system.block_inverse, weights)
        sizes = np.abs(diagonal(products)) * FLATTEST / COLLINEAR
        geometry = Geometry(
            basis=np.eye(k),
            order=np.arange(k),
            has_intercept=False,
            identified=independent_columns(products, sizes) | diverging,
            products=products,
            variances=np.abs(diagonal(inverse)),
            aliases=aliases,
            alias_moves=-system.response @ aliases,
        )
        return Profile(
            geometry=geometry,
            common=point.common,
            effects=point.effects,
            diverging=geometry.identified & diverging.any(axis=1, keepdims=True),
            information=geometry.products,
            inverse=inverse,
            response=system.response,
            scores=scores,
            hessian=found.schur,
            bread=system.common_inverse,
            infinite=found.diverging[0, k:],
            loglike=float(self._bound.loglike(*point).sum()),
            converged=converged,
        )
