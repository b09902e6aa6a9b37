import numpy as np
from numpy.typing import NDArray

from grouppanel._typing import IntArray

def mark_articulation_points(
    starts: IntArray, neighbors: IntArray, work: IntArray, marked: NDArray[np.uint8]
) -> None: ...
