from numpy.random import BitGenerator

from grouppanel._typing import FloatArray, IntArray

def search(
    rows: FloatArray,
    starts: IntArray,
    periods: IntArray,
    T: int,
    total: FloatArray,
    floors: FloatArray,
    common: FloatArray,
    labels: IntArray,
    patience: int,
    max_jumps: int,
    tolerance: float,
    screen: bool,
    bit_generator: BitGenerator,
    weights: FloatArray | None = None,
) -> float: ...
