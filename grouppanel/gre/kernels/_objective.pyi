from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.kernels._integrals import Integrals
from grouppanel.gre.record import Hyperprior

class Pass:
    def __init__(
        self, integrals: Integrals, units: IntArray, hyperprior: Hyperprior | None
    ) -> None: ...
    def evaluate(
        self, params: FloatArray, labels: IntArray, known: bool
    ) -> tuple[float, FloatArray, FloatArray]: ...
    def log_weights(self, params: FloatArray) -> FloatArray: ...
