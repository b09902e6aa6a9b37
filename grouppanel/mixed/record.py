"""What a fit found, in the user's units. This is what a saved file holds."""

import math

from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.mixed.options import Options


@record("mixed.fit")
class Fit:
    """The estimates. The root of a covariance is any F such that it is F F'."""

    options: Options
    common: FloatArray
    common_root: FloatArray  # of Phi; under mean group, of beta's own covariance
    effects_root: FloatArray  # of D
    variances: FloatArray  # by unit, or one for all
    # Which units have an error variance of their own; None in a model with one for all.
    has_variance: BoolArray | None
    llf: float = math.nan
    converged: bool = True
    iterations: int = 0
    singular: bool = False  # D has lost rank
    no_noise: bool = False  # the error variance has vanished
    fell_back: bool = False  # Swamy's (36) gave way to (37)
    units_left_out: int = 0  # by Swamy and mean group, like the next
    rows_left_out: int = 0
