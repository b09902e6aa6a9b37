from grouppanel._typing import FloatArray, IntArray
from grouppanel.families._rows import RowKernel

def maximise_units(
    kernel: RowKernel | None,
    y: FloatArray,
    weights: FloatArray | None,
    base: FloatArray,
    z: FloatArray,
    starts: IntArray,
    tolerance: float,
    flat: float,
    expected: bool,
    effects: FloatArray,
    loglikes: FloatArray,
    information: FloatArray,
    inverse: FloatArray,
    by_row: FloatArray,
) -> None: ...
def partial_out(
    X: FloatArray,
    first_row: int,
    z: FloatArray,
    starts: IntArray,
    inverse: FloatArray,
    by_row: FloatArray,
    partialled: FloatArray,
    response: FloatArray,
    scores: FloatArray,
    curvatures: FloatArray,
) -> None: ...
def partial_out_dummies(
    places: IntArray,
    constants: FloatArray,
    starts: IntArray,
    unit_weights: FloatArray | None,
    by_row: FloatArray,
    partialled: FloatArray,
    response: FloatArray,
    scores: FloatArray,
    curvatures: FloatArray,
    hessian: FloatArray,
) -> None: ...
def unit_products(
    X: FloatArray,
    d: int,
    first_row: int,
    places: IntArray | None,
    starts: IntArray,
    values: FloatArray,
    products: FloatArray,
) -> None: ...
