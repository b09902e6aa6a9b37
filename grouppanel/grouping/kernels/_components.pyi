from collections.abc import Callable

from grouppanel._typing import FloatArray, IntArray

class Components:
    @property
    def units_at_once(self) -> int: ...
    def scores(self, params: FloatArray, group: int, units: IntArray) -> FloatArray: ...

class PythonComponents(Components):
    def __init__(
        self,
        function: Callable,
        n_units: int,
        n_groups: int,
        n_effects: int,
        n_common: int,
    ) -> None: ...
