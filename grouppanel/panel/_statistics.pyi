from grouppanel._typing import FloatArray, IntArray

def rotate_units(
    Z: FloatArray,
    X: FloatArray,
    y: FloatArray,
    weights: FloatArray | None,
    starts: IntArray,
    shift: FloatArray,
    scale: FloatArray,
    demean: bool,
    R: FloatArray,
    C: FloatArray,
    E: FloatArray,
    unit_E: FloatArray | None,
    E_roots: FloatArray | None,
) -> None: ...
def moments(x: FloatArray) -> tuple[float, float]: ...
