from grouppanel._typing import FloatArray, IntArray
from grouppanel.families._rows import RowKernel

class IndexRows:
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
        periods: IntArray | None,
        C: int,
    ) -> None: ...
    def curvature(
        self,
        kernel: RowKernel,
        labels: IntArray,
        point: FloatArray,
        flat: float,
        by_cell: FloatArray,
        by_group: FloatArray,
        overall: FloatArray,
    ) -> float: ...
    def scores(
        self,
        kernel: RowKernel,
        labels: IntArray,
        point: FloatArray,
        units: IntArray,
        by_row: bool,
        out: FloatArray,
    ) -> None: ...
    def unit_loglikes(
        self, kernel: RowKernel, point: FloatArray, out: FloatArray
    ) -> None: ...
