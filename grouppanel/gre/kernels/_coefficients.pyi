from typing import Any

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.kernels._integrals import Integrals
from grouppanel.panel.statistics import UnitStatistics

class CoefficientIntegrals(Integrals):
    def __init__(
        self,
        layout: Any,
        n_groups: int,
        statistics: UnitStatistics,
        root_starts: IntArray,
        pooled_root: FloatArray,
        variance_by_group: bool,
    ) -> None: ...
