from grouppanel._typing import FloatArray, IntArray
from grouppanel.grouping.kernels._objective import Pass

class Maximiser:
    def __init__(
        self,
        objective: Pass,
        bounds: FloatArray,
        tolerances: tuple[float, float],
        reuses: int = 0,
    ) -> None: ...
    def run(
        self, params: FloatArray, labels: IntArray, known: bool, max_iter: int
    ) -> tuple[FloatArray, bool]: ...
