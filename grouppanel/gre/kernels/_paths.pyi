from typing import Any

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.kernels._integrals import Integrals

class PathIntegrals(Integrals):
    def __init__(
        self,
        layout: Any,
        n_groups: int,
        columns: FloatArray,
        starts: IntArray,
        period: IntArray,
        patterns: IntArray,
        variance_by_group: bool,
        weights: FloatArray | None = None,
    ) -> None: ...
