from grouppanel._typing import FloatArray, IntArray
from grouppanel.families._rows import RowKernel

class UnitRows:
    def __init__(
        self,
        y: FloatArray,
        offset: FloatArray | None,
        weights: FloatArray | None,
        X: FloatArray,
        Z: FloatArray,
        slopes: IntArray,
        shift: FloatArray,
        starts: IntArray,
        has_intercept: bool,
    ) -> None: ...
    def profile(
        self,
        kernel: RowKernel,
        common: FloatArray,
        first: int,
        tolerance: float,
        max_steps: int,
        flat: float,
        expected: bool,
        effects: FloatArray,
        loglikes: FloatArray,
        information: FloatArray,
        inverse: FloatArray,
        response: FloatArray,
        partialled: FloatArray,
        by_row: FloatArray,
    ) -> None: ...
