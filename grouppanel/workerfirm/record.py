"""What a fit found, in the user's units. This is what a saved file holds."""

from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.workerfirm.options import Options

COMPONENTS = ("var_worker", "var_firm", "cov", "corr", "var_resid")


@record("workerfirm.fit")
class Fit:
    """The estimates on the connected set."""

    options: Options
    connected: BoolArray  # by worker: who is in the estimation sample
    node_of_firm: IntArray  # -1 outside that sample
    common: FloatArray
    node_effects: FloatArray
    cov: FloatArray | None  # of common and, after a two-step fit, node_effects
    worker_mean: FloatArray  # by node of first job; NaN where nobody starts
    worker_var: FloatArray
    uncorrected: FloatArray  # in the order of COMPONENTS, like the next
    decomposition: FloatArray
    groups_in_halves: tuple[int, ...]
    groups_tried: IntArray
    losses: FloatArray
    noise: float  # V_h / T of rule (12)
    n_without_stayers: int
    converged: bool
