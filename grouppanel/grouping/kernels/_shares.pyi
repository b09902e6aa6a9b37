from grouppanel._typing import FloatArray

class Shares: ...

class LogitShares(Shares):
    def __init__(
        self,
        terms: FloatArray,
        precisions: FloatArray,
        n_groups: int,
        batch_size: int,
        unit_weights: FloatArray | None = None,
    ) -> None: ...
