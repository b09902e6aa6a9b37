"""What the outcome of every test of a fit shares."""

from abc import ABC, abstractmethod

from grouppanel.report.content import Report
from grouppanel.report.summary import Summary


class Test(ABC):
    """An outcome that prints as its summary."""

    @abstractmethod
    def _report(self) -> Report:
        """Return what the summary says."""

    def summary(self) -> Summary:
        """Return the test, ready to print."""
        return Summary(self._report())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
