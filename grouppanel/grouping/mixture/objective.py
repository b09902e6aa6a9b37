"""The log-likelihood of a mixture."""

from dataclasses import dataclass

from grouppanel.grouping.kernels._components import Components
from grouppanel.grouping.kernels._shares import LogitShares
from grouppanel.grouping.likelihood import Working
from grouppanel.grouping.membership import Terms
from grouppanel.grouping.objective import Objective


@dataclass(frozen=True)
class MixtureObjective(Objective):
    """That of `units`, less any penalty on the logit's slopes."""

    terms: Terms
    is_penalised: bool = True

    _curvature_reuses = 5

    def _shares(self, components: Components, n_groups: int) -> LogitShares:
        precisions = self.terms.precisions(self.is_penalised)
        return LogitShares(
            self.terms.standardised,
            precisions,
            n_groups,
            components.units_at_once,
            self.terms.weights,
        )

    def penalty(self, working: Working) -> float:
        """Return what the objective takes from the log-likelihood."""
        logit, precisions = working.log_shares, self.terms.precisions(self.is_penalised)
        return float((precisions * logit**2).sum() + (logit.sum(axis=0) ** 2).sum()) / 2
