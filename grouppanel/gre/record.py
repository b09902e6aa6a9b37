"""What a fit found, in the user's units. This is what a saved file holds."""

from dataclasses import field

import numpy as np

from grouppanel._records import UNSAVED, record
from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.options import Options
from grouppanel.grouping.mixture.record import Mixture


@record("gre.parameters")
class Parameters:
    """The p common parameters, and the priors of G groups over d effects."""

    common: FloatArray  # (p,)
    means: FloatArray  # (G, d); of a gamma variable, the log of its mean
    factors: FloatArray | None = None  # (G, d, .) any F with the covariance F F'
    rho: FloatArray | None = None  # (G,) under AR(1)
    shapes: FloatArray | None = None  # (G, d) of a gamma prior, which has no factors
    error_variances: FloatArray | None = None  # (G,) of a Gaussian outcome
    counts: FloatArray | None = None  # (G,) under variational Bayes
    dispersion: float | None = None  # of the negative binomial
    # A mixture's working logit, which moves with the rest in the delta method.
    logit: FloatArray | None = field(default=None, metadata=UNSAVED)

    def covariances(self) -> FloatArray:
        """Return the (G, d, d) covariances of the effects."""
        from scipy.special import polygamma

        if self.factors is not None:
            return self.factors @ self.factors.mT
        return polygamma(1, self.shapes)[..., None] * np.eye(self.means.shape[1])

    def with_error_in_effects(self) -> "Parameters":
        """Return the priors of period effects plus errors, which leaves no error."""
        assert self.factors is not None and self.error_variances is not None
        errors = np.sqrt(self.error_variances[:, None, None]) * np.eye(
            len(self.means.T)
        )
        factors = np.concatenate([self.factors, errors], axis=2)
        return Parameters(self.common, self.means, factors, counts=self.counts)


@record("gre.hyperprior")
class Hyperprior:
    """Variational Bayes's normal-inverse-Wishart for each group, and their shares."""

    centre: FloatArray  # (d,) m_0, at the fitted common parameters
    cov: FloatArray  # (d, d) Psi_0 / nu_0
    mean_weight: float  # lambda_0
    df: float  # nu_0
    concentration: float
    stick_breaking: bool  # a Dirichlet process, and not a Dirichlet distribution


@record("gre.fit")
class Fit:
    """The estimates, and how they compare with those of other numbers of groups."""

    options: Options
    parameters: Parameters
    hyperprior: Hyperprior | None
    labels: IntArray
    selection: dict[str, np.ndarray]  # the table's columns, with a row for this fit
    trace: FloatArray
    converged: bool
    boundaries: tuple[str, ...]  # a sentence for each that the estimates lie on
    starts: tuple[int, int] | None  # how many came close to the best, of how many
    # Of common, the average effects and the flat means; filled in when it is saved.
    cov: FloatArray | None = None
    allows_for_classification: bool = False  # whether the errors do
    # The coefficients (a row each) of fits that another seed might well have chosen.
    rivals: FloatArray | None = None
    mixture: Mixture | None = None  # then `labels` are each unit's likeliest group
    unit_weights: FloatArray | None = None

    @property
    def is_soft(self) -> bool:
        """Whether each unit is spread over the groups."""
        return self.hyperprior is not None or self.mixture is not None

    @property
    def shares(self) -> FloatArray:
        """Each group's share of the units."""
        if self.mixture is not None:
            return self.mixture.shares
        counts = self.parameters.counts
        sizes = (
            np.bincount(self.labels, self.unit_weights) if counts is None else counts
        )
        return sizes / sizes.sum()
