"""The objective of EAMP, and that of variational Bayes."""

from dataclasses import dataclass, replace
from typing import Self

from grouppanel._typing import FloatArray
from grouppanel.gre.kernels._hyperprior import Divergence
from grouppanel.gre.record import Fit, Hyperprior
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping import objective
from grouppanel.grouping.kernels._components import Components
from grouppanel.grouping.likelihood import Stage, Working
from grouppanel.inference.covariance import transform

_LEAST_LOG_COUNT = -20.0


@dataclass(frozen=True)
class Objective(objective.Objective):
    """The log-likelihood of `units` or, with a standardised `hyperprior`, the ELBO."""

    likelihood: IntegratedLikelihood
    hyperprior: Hyperprior | None = None

    @classmethod
    def of(cls, likelihood: IntegratedLikelihood, fit: Fit) -> Self:
        """Return the objective that a fit maximised."""
        if (hyperprior := fit.hyperprior) is not None:
            scale, d = likelihood.scale, likelihood.layout.size
            centre, _ = scale.apply(hyperprior.centre, fit.parameters.common)
            cov = transform(scale.inverse[:d, :d], hyperprior.cov)
            hyperprior = replace(hyperprior, centre=centre, cov=cov)
        return cls(likelihood, likelihood.order, hyperprior)

    def restored_hyperprior(self, working: Working) -> Hyperprior | None:
        """Return the hyperprior in the user's units."""
        if self.hyperprior is None:
            return None
        scale, d = self.likelihood.scale, self.likelihood.layout.size
        common = working.common[: self.likelihood.n_common]
        centre, _ = scale.restore(self.hyperprior.centre, common)
        cov = transform(scale.basis[:d, :d], self.hyperprior.cov)
        return replace(self.hyperprior, centre=centre, cov=cov)

    def _shares(self, components: Components, n_groups: int) -> Divergence | None:
        if self.hyperprior is None:
            return None
        return Divergence(components, self.hyperprior)

    def bounds(self, like: Working, stage: Stage) -> FloatArray:
        """Keep the counts positive, and the covariances that they need invertible."""
        if self.hyperprior is None:
            return super().bounds(like, stage)
        bounds = super().bounds(like, Stage.SEARCH)
        bounds[0, -len(like.log_shares) :] = _LEAST_LOG_COUNT
        return bounds
