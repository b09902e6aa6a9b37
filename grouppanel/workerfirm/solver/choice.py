"""The default's choice between the leave-out decomposition and that of the groups.

Leaving out is unbiased however workers move, but in a thin network it describes few
firms and is very noisy. The groups describe every firm with little noise, but they
understate var_firm if workers move between firms that are alike. The limits are where
the two are about equally far off in ``tests/replications/worker_firm_default.py``.
"""

from dataclasses import replace

import numpy as np

from grouppanel.base.options import Run
from grouppanel.workerfirm.solver.leave_out import leave_out_among
from grouppanel.workerfirm.solver.matches import leave_out_workers
from grouppanel.workerfirm.solver.moments import Decomposed
from grouppanel.workerfirm.solver.network import Jobs

LEAST_SHARE = 0.5  # of the rows, in the leave-out set
# Its error may be this share of var_firm, or this many times the groups' error.
_MOST_OF_VAR_FIRM, _MOST_OF_GROUPS_ERROR = 0.2, 1.5


def least_biased(by_groups: Decomposed, jobs: Jobs, run: Run) -> Decomposed:
    """Return the leave-out decomposition if mobility allows, or else the groups'."""
    chosen = by_groups
    workers, noise = leave_out_workers(jobs), None
    share = float(jobs.counts[workers].sum() / jobs.counts[jobs.counts > 1].sum())
    if share >= LEAST_SHARE:
        # The same projections for every seed, which then cannot tip the choice.
        left_out = leave_out_among(jobs, workers, replace(run, seed=0))
        assert chosen.correction is not None and left_out.correction is not None
        accepted = max(
            _MOST_OF_VAR_FIRM * chosen.corrected[1],
            _MOST_OF_GROUPS_ERROR * chosen.correction.var_firm_error,
            np.finfo(float).tiny,
        )
        noise = left_out.correction.var_firm_error / float(accepted)
        if noise <= 1:
            chosen = left_out
    assert chosen.correction is not None
    why = replace(chosen.correction, leave_out_share=share, leave_out_noise=noise)
    return replace(chosen, correction=why)
