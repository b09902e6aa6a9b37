"""What the units are classified on, in a model with instruments.

The GMM objective does not tell which group's slope a unit has. So units are classified
on the first stage's fitted values (Choi and Okui, 2024).
"""

from dataclasses import replace

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel.fixedeffects.hausman import with_common_slopes
from grouppanel.fixedeffects.instruments import (
    FirstStage,
    endogenous,
    without_instruments,
)
from grouppanel.panel.design import Design


def pooled_first_stage(design: Design) -> tuple[Design, FirstStage]:
    """Return that with common slopes: within units, if the instruments vary there."""
    design = with_common_slopes(design)
    try:
        return design, FirstStage.of(design)
    except PanelDataError:
        return design, FirstStage.of(design, np.zeros(design.n_units, dtype=np.intp))


def with_fitted_values(design: Design) -> Design:
    """Return the design on which the units are classified."""
    pooled, first = pooled_first_stage(design)
    X, Z = design.X.copy("F"), design.Z.copy("F")
    for name, residuals in zip(endogenous(pooled), first.residuals.T, strict=True):
        matrix, names = (
            (X, design.x_names) if name in design.x_names else (Z, design.z_names)
        )
        matrix[:, names.index(name)] -= residuals
    return replace(without_instruments(design), X=X, Z=Z)
