"""What a fit found, in the user's units. This is what a saved file holds."""

from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.workerfirm.options import Options

COMPONENTS = ("var_worker", "var_firm", "cov", "corr", "var_resid")


@record("workerfirm.correction")
class Correction:
    """How a decomposition over all the rows of a sample was freed of its bias."""

    method: str  # "leave-out" or "groups"
    n_rows: int
    n_firms: int
    var_firm_error: float  # a rough one; for leave-out, the part due to a weak network
    # Of the leave-out method.
    n_projections: int = 0  # none, for exact leverages
    autocovariance: float = 0.0  # of movers' errors, if it was applied to stayers
    # Of the groups.
    similarity: float = 0.0  # the correlation of the effects that movers leave and join
    # Of the default's choice between them.
    leave_out_share: float | None = None  # of the rows that could be in that set
    leave_out_noise: float | None = None  # its error, over the most that is accepted


@record("workerfirm.fit")
class Fit:
    """The estimates on the connected set."""

    options: Options
    connected: BoolArray  # by worker: who is in the estimation sample
    node_of_firm: IntArray  # -1 outside that sample
    common: FloatArray
    node_effects: FloatArray
    cov: FloatArray | None  # of common and, if firms are grouped, node_effects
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
    correction: Correction | None = None  # None: the decomposition is of first wages
    on_spells: bool = False  # whether every job spell classified the firms
    n_starts: int | None = None
    n_starts_at_best: int | None = None
    # method="auto" fits the controls with an effect for every firm, and not every node.
    n_nodes_with_controls: int | None = None  # less one for each further connected set
    by_groups_only: tuple[int, ...] = ()  # the controls that those effects absorb
    level_effects: FloatArray | None = None  # of ``absorb``, term after term
