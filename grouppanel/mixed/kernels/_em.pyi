from grouppanel._typing import FloatArray

def iterate(
    R: FloatArray,
    C: FloatArray,
    E: FloatArray,
    XX: FloatArray,
    within_df: FloatArray,
    divisors: FloatArray,
    is_free: FloatArray,
    contrast: FloatArray,
    factor: FloatArray,
    variances: FloatArray,
    tolerance: float,
    max_iter: int,
    copies: FloatArray | None = None,
) -> tuple[bool, int]: ...
