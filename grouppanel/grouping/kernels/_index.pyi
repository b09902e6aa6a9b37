from typing import Any

from grouppanel.families._rows import RowKernel
from grouppanel.grouping.kernels._components import Components

class IndexComponents(Components):
    def __init__(self, rows: Any, kernel: RowKernel, n_groups: int) -> None: ...
