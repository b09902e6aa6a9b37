from collections.abc import Callable
from typing import Any

from grouppanel._typing import FloatArray, IntArray

class Integrals:
    def scores(self, params: FloatArray, group: int, units: IntArray) -> FloatArray: ...

class PythonIntegrals(Integrals):
    def __init__(
        self,
        layout: Any,
        n_groups: int,
        function: Callable,
        n_units: int,
        n_common: int,
    ) -> None: ...
