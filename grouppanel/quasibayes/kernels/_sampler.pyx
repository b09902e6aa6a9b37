"""The samplers and their losses: one extension, as each costs seconds to compile.

A group has `dim` effects b, and all share p common coefficients c, in the working
coordinates of ``solver/coordinates.py``. Each file says what it takes from the others.
"""

include "prior.pxi"
include "quadratic.pxi"
include "metropolis.pxi"
include "nonlinear.pxi"
include "logit.pxi"
include "weights.pxi"
include "chain.pxi"
include "mixture.pxi"
include "matching.pxi"
