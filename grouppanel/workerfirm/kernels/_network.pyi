import numpy as np
from numpy.typing import NDArray

from grouppanel._typing import FloatArray, IntArray

WIDTH: int

def mark_articulation_points(
    starts: IntArray,
    neighbors: IntArray,
    roots: IntArray,
    work: IntArray,
    marked: NDArray[np.uint8],
) -> None: ...
def conjugate_gradients(
    starts: IntArray,
    columns: IntArray,
    entries: FloatArray,
    values: FloatArray,
    work: FloatArray,
    tolerance: float,
    max_steps: int,
) -> bool: ...
def project(
    starts: IntArray,
    firm: IntArray,
    scales: FloatArray,
    shares: FloatArray,
    signs: NDArray[np.int8],
    by_firm: FloatArray,
    spreading: FloatArray | None = None,
    sums: FloatArray | None = None,
) -> None: ...
