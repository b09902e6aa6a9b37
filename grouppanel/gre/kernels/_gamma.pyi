from typing import Any

from grouppanel.gre.kernels._integrals import Integrals

class GammaIntegrals(Integrals):
    def __init__(self, layout: Any, n_groups: int, rows: Any) -> None: ...
