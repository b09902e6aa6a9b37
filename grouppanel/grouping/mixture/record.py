"""What a mixture's fit found, beside the parameters that its estimator keeps."""

import numpy as np

from grouppanel._records import record
from grouppanel._typing import FloatArray
from grouppanel.grouping.membership import Logit


@record("mixture.fit")
class Mixture:
    """The shares, the units' probabilities, and how the maximum was found."""

    logit: Logit
    probabilities: FloatArray  # (N, G)
    selection: dict[str, np.ndarray]  # the table's columns, with a row for this fit
    n_starts: int
    n_starts_at_best: int
    n_collapsed: int  # starts that were set aside, as a group's variance vanished
    rule: str | None = None  # the column of the table that chose the number of groups
    n_asked: int | None = None  # or else that number
    # The change in the common and average coefficients that one more group makes.
    gap_to_next: FloatArray | None = None
    # The common and average coefficients of the next best starts, if few were the best.
    rivals: FloatArray | None = None
    # Of common, the average effects, the flat means and the flat logit. It is filled in
    # when the fit is saved.
    cov: FloatArray | None = None
    unit_weights: FloatArray | None = None
    dispersion: float | None = None  # of the negative binomial

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return self.probabilities.shape[1]

    @property
    def shares(self) -> FloatArray:
        """Each group's expected share of the units."""
        return np.average(self.probabilities, axis=0, weights=self.unit_weights)

    def criterion(self, name: str) -> float:
        """Return this fit's entry in a column of the table."""
        is_own = self.selection["n_groups"] == self.n_groups
        return float(self.selection[name][is_own][0])
