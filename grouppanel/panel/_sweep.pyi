from grouppanel._typing import FloatArray, IntArray

class SweptRows:
    def __init__(
        self,
        terms: list[IntArray],
        first_level: IntArray,
        weights: FloatArray | None,
        starts: IntArray,
        owners: IntArray,
        Z: FloatArray,
        slopes: IntArray,
        shift: FloatArray,
        periods: IntArray | None,
        C: int,
    ) -> None: ...
    def visit(
        self,
        m: int,
        columns: list[FloatArray],
        levels: FloatArray | None,
        effects: FloatArray | None,
        demeans: bool,
        first: int,
        stop: int,
        by_owner: FloatArray | None = None,
        by_level: FloatArray | None = None,
        by_row: FloatArray | None = None,
    ) -> None: ...

def connect(codes: IntArray, links: IntArray, sets: IntArray) -> None: ...
