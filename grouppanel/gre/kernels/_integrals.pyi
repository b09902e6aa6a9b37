from collections.abc import Callable
from typing import Any

from grouppanel.grouping.kernels._components import Components

class Integrals(Components): ...

class PythonIntegrals(Integrals):
    def __init__(
        self,
        layout: Any,
        n_groups: int,
        function: Callable,
        n_units: int,
        n_common: int,
    ) -> None: ...
