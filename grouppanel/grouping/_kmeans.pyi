from grouppanel._typing import FloatArray, IntArray

def seed_centers(
    points: FloatArray, weights: FloatArray, uniforms: FloatArray, centers: FloatArray
) -> None: ...
def descend(
    points: FloatArray,
    weights: FloatArray,
    centers: FloatArray,
    labels: IntArray,
    losses: FloatArray,
    tolerance: float,
    negligible: float,
) -> None: ...
def group_means(
    points: FloatArray,
    weights: FloatArray,
    labels: IntArray,
    centers: FloatArray,
    gaps: FloatArray,
) -> None: ...
def add_interval(
    mass: FloatArray,
    sums: FloatArray,
    before: FloatArray,
    after: FloatArray,
    splits: IntArray,
    k: int,
) -> None: ...
