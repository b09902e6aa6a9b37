from collections.abc import Callable

from grouppanel._typing import FloatArray, IntArray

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
def adjust_units(
    all_R: FloatArray,
    all_C: FloatArray,
    factor: FloatArray,
    variances: FloatArray,
    both_sides: FloatArray,
    all_cross: FloatArray,
    alone: FloatArray,
    total: FloatArray,
) -> None: ...

class Pooled:
    def __init__(
        self,
        R: FloatArray,
        C: FloatArray,
        E: FloatArray,
        counts: IntArray,
        within_df: IntArray,
        copies: FloatArray | None,
        entries: IntArray,
        restricted: bool,
        in_parts: Callable[..., FloatArray] | None = None,
    ) -> None: ...
    def sum_units(
        self, kind: int, factor: FloatArray, variance: float, whitening: FloatArray
    ) -> FloatArray: ...
    def differentiate(
        self, factor: FloatArray, variance: float, whitening: FloatArray, expected: bool
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]: ...
    def maximise(
        self,
        rules: dict[str, float],
        tolerance: float,
        max_iter: int,
        n_units: float,
        sample_step: int,
        starts: FloatArray,
        least_share: float,
    ) -> tuple[FloatArray, FloatArray, float, float, bool, int, bool]: ...
