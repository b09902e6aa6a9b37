from typing import Any

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.kernels._integrals import Integrals

class NormalIntegrals(Integrals):
    def __init__(
        self, layout: Any, n_groups: int, rows: Any, kernel: Any, rule: Any, bound: bool
    ) -> None: ...
    def posteriors(
        self,
        units: IntArray,
        means: FloatArray,
        factors: FloatArray,
        common: FloatArray,
    ) -> tuple[FloatArray, FloatArray, FloatArray]: ...
