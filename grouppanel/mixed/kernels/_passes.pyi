from grouppanel._typing import FloatArray

def solve_units(
    all_R: FloatArray,
    all_C: FloatArray,
    factor: FloatArray,
    variances: FloatArray,
    all_inverse: FloatArray,
    all_solved: FloatArray,
    copies: FloatArray | None = None,
) -> float: ...
def score_units(
    all_R: FloatArray,
    all_C: FloatArray,
    factor: FloatArray,
    variances: FloatArray,
    weights: FloatArray,
    all_squares: FloatArray,
    all_traces: FloatArray,
    all_solved: FloatArray,
    all_projected: FloatArray,
) -> None: ...
