from grouppanel.gre.record import Hyperprior
from grouppanel.grouping.kernels._components import Components
from grouppanel.grouping.kernels._shares import Shares

class Divergence(Shares):
    def __init__(self, integrals: Components, hyperprior: Hyperprior) -> None: ...
