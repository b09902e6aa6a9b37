"""The negative binomial's dispersion, which the loss takes as given.

It is the maximum likelihood estimate in the same groups: the known ones, or else a
mixture of the number asked for, or of the number that BIC chooses.
"""

import numpy as np

from grouppanel.base.options import Run
from grouppanel.grouping.custom import without_spread
from grouppanel.grouping.likelihood import Stage
from grouppanel.grouping.membership import Terms
from grouppanel.grouping.mixture import search as mixtures
from grouppanel.grouping.objective import Objective
from grouppanel.panel.design import Design
from grouppanel.quasibayes.options import Assumptions, Options


def fit_dispersion(
    design: Design, assumptions: Assumptions, options: Options, run: Run
) -> float | None:
    """Return it, or None for another loss."""
    if not assumptions.family.has_dispersion:
        return None
    likelihood, known = without_spread(design, assumptions.family), assumptions.known
    if known.min() >= 0:
        objective = Objective(likelihood, likelihood.order)
        start = objective.pooled().take(np.zeros(assumptions.n_known, dtype=np.intp))
        found = objective.maximise(start, known, Stage.FINAL, known=True)
        return likelihood.dispersion(found.working)
    most = min(options.max_groups, mixtures.most_groups(likelihood.n_means))
    search = mixtures.Search(
        likelihood, Terms.of(design), most, mixtures.Effort(), seed=0, n_jobs=run.n_jobs
    )
    if options.samples_n_groups:
        return search.select("bic", most, mixtures.PATIENCE)[1].dispersion
    return search.given(most)[1].dispersion
