from grouppanel._typing import FloatArray, IntArray
from grouppanel.grouping.kernels._components import Components
from grouppanel.grouping.kernels._shares import Shares

class Pass:
    def __init__(
        self,
        components: Components,
        units: IntArray,
        shares: Shares | None,
        weights: FloatArray | None = None,
    ) -> None: ...
    def evaluate(
        self, params: FloatArray, labels: IntArray, known: bool
    ) -> tuple[float, FloatArray, FloatArray]: ...
    def log_weights(self, params: FloatArray) -> FloatArray: ...
