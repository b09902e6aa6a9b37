from typing import Any

import numpy as np

from grouppanel._typing import FloatArray, IntArray

BLOCK_SIZE: int
N_SPARE: int

class Prior:
    def __init__(self, gram: FloatArray, dim: int, common_precision: float) -> None: ...

class QuadraticLoss:
    def __init__(self, prior: Prior, n_slots: int, products: Any) -> None: ...

class RowLoss(QuadraticLoss):
    def __init__(
        self,
        prior: Prior,
        n_slots: int,
        products: Any,
        kernel: Any,
        columns: FloatArray,
        starts: IntArray,
        period: IntArray | None,
        weights: FloatArray | None = None,
    ) -> None: ...

class CallbackLoss(QuadraticLoss):
    def __init__(self, prior: Prior, n_slots: int, products: Any, function: Any): ...

class Chain:
    def __init__(
        self, loss: QuadraticLoss, partitions: Any, start: Any, rate: float, rng: Any
    ) -> None: ...
    def current_labels(self) -> IntArray: ...
    def run(
        self, n: int, thin: int, work: int, tuning: bool, labels: np.ndarray | None
    ) -> tuple[
        FloatArray, FloatArray, np.ndarray, np.ndarray, FloatArray, FloatArray
    ]: ...

class MixtureChain(Chain):
    def __init__(self, *arguments: Any, spread: FloatArray) -> None: ...

def match(
    points: FloatArray, weights: FloatArray, pivot: FloatArray, order: IntArray
) -> None: ...
def add_up_by_unit(
    labels: np.ndarray,
    effects: FloatArray,
    matched: IntArray,
    counts: np.ndarray,
    totals: FloatArray,
) -> None: ...
