"""Named estimates with a covariance: the table that every result starts from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray
from grouppanel.inference import wald
from grouppanel.inference.covariance import draws_covariance, draws_deviations
from grouppanel.report.cells import level_name
from grouppanel.report.content import Report, Table
from grouppanel.report.summary import Summary


def limits_frame(limits: FloatArray, index: pd.Index) -> pd.DataFrame:
    """Label interval limits as statsmodels does: columns 0 and 1."""
    return pd.DataFrame(limits, index=index, columns=[0, 1])


class Coefficients(ABC):
    """Standard errors, tests against zero and intervals, from `params` and `_cov`."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates."""

    @property
    @abstractmethod
    def _cov(self) -> FloatArray:
        """Their covariance."""

    @property
    def _df(self) -> FloatArray | None:
        """Each estimate's degrees of freedom; None for the normal distribution."""
        return None

    @property
    def _names(self) -> pd.Index:
        """The index of `params`, as a new object."""
        return self.params.index

    def _limits(self, alpha: float) -> FloatArray:
        """Return intervals for `params`, as two columns."""
        return wald.intervals(
            self.params.to_numpy(), self.bse.to_numpy(), self._df, alpha
        )

    def _labelled(self, values: FloatArray) -> pd.Series:
        return pd.Series(np.asarray(values, np.float64), self._names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._labelled(wald.standard_errors(self._cov))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self._labelled(
            wald.t_ratios(self.params.to_numpy(), self.bse.to_numpy())
        )

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero."""
        return self._labelled(wald.p_values(self.tvalues.to_numpy(), self._df))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> res.cov_params().shape
        (2, 2)
        """
        index = self.params.index
        return pd.DataFrame(self._cov, index=index, columns=index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for `params`: lower limits in column 0, upper in column 1.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> low, high = res.conf_int(alpha=0.10).loc["union"]
        """
        return limits_frame(self._limits(alpha), self.params.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates, tests and intervals as a frame.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> list(res.summary_frame().columns)
        ['Coef.', 'Std. err.', 't', 'df', 'P>|t|', '[95%', 'interval]']
        """
        df, limits = self._df, self.conf_int(alpha)
        letter = "z" if df is None else "t"
        columns = {"Coef.": self.params, "Std. err.": self.bse, letter: self.tvalues}
        if df is not None:
            columns["df"] = self._labelled(df)
        columns[f"P>|{letter}|"] = self.pvalues
        columns[f"[{level_name(alpha)}"] = limits.iloc[:, 0]
        columns["interval]"] = limits.iloc[:, 1]
        return pd.DataFrame(
            {k: v.to_numpy() for k, v in columns.items()}, self.params.index
        )


class Estimates(Coefficients):
    """Quantities derived from a fit, as `nlcom` and `get_margeff` return them.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    draws : DataFrame or None
        Bootstrap or posterior draws. Where they exist, `conf_int` gives their
        percentiles.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
    >>> premium = res.nlcom({"premium": "exp(union) - 1"})
    >>> bool(premium.params["premium"] > 2 * premium.bse["premium"])
    True
    """

    def __init__(
        self,
        params: pd.Series,
        cov: FloatArray,
        title: str,
        *,
        df: float | None = None,
        draws: FloatArray | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._params, self._covariance = params, cov
        self._degrees = None if df is None else np.full(len(params), df)
        self._title, self._notes = title, list(notes)
        self.draws = (
            None if draws is None else pd.DataFrame(draws, columns=params.index)
        )

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._params.copy()

    @property
    def _cov(self) -> FloatArray:
        return self._covariance

    @property
    def _df(self) -> FloatArray | None:
        return self._degrees

    def _limits(self, alpha: float) -> FloatArray:
        if self.draws is None:
            return super()._limits(alpha)
        return wald.percentile_intervals(self.draws.to_numpy(), alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table, with intervals at level ``1 - alpha``, ready to print."""
        table = Table("", self.summary_frame(alpha))
        return Summary(Report(self._title, tables=[table], notes=self._notes))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class BootstrapEstimates(Estimates):
    """Estimates whose draws may have gaps, and be too many to square unasked."""

    def __init__(
        self, params: pd.Series, draws: FloatArray, notes: Sequence[str]
    ) -> None:
        super().__init__(
            params, np.zeros((0, 0)), "Bootstrap", draws=draws, notes=notes
        )
        self._values = draws

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self._labelled(np.linalg.norm(draws_deviations(self._values), axis=0))

    @property
    def _cov(self) -> FloatArray:
        return draws_covariance(self._values)

    def _limits(self, alpha: float) -> FloatArray:
        if not np.isnan(self._values).any():
            return super()._limits(alpha)
        limits = np.full((self._values.shape[1], 2), np.nan)
        for j, column in enumerate(self._values.T):
            if len(seen := column[~np.isnan(column)]) > 1:
                limits[j] = wald.percentile_intervals(seen, alpha)[0]
        return limits


class MarginalEffects(Estimates):
    """What `get_margeff` returns: `Estimates`, also under statsmodels' names.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
    >>> list(res.get_margeff().margeff.index)
    ['union']
    """

    @property
    def margeff(self) -> pd.Series:
        """The effects; the same as `params`."""
        return self.params

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors; the same as `bse`."""
        return self.bse
