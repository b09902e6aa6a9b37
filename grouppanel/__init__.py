"""Panel data whose units differ: one formula, four estimators."""

from grouppanel import datasets
from grouppanel._errors import ConvergenceWarning, PanelDataError, PanelWarning
from grouppanel._version import __version__
from grouppanel.base.dependence import CDTest
from grouppanel.base.estimates import Estimates, MarginalEffects
from grouppanel.base.group_count import NGroupsTest
from grouppanel.base.grouped import GroupedResults
from grouppanel.base.hausman import HausmanTest
from grouppanel.base.loading import load
from grouppanel.base.results import Results
from grouppanel.base.validation import cross_validate
from grouppanel.families.likelihood import Likelihood, LikelihoodData
from grouppanel.gfe.model import GFE
from grouppanel.gfe.results import GFEResults
from grouppanel.gre.model import GRE
from grouppanel.gre.results import GREResults
from grouppanel.mixed.model import MixedCoefREML
from grouppanel.mixed.results import MixedCoefResults
from grouppanel.mixed.solver.homogeneity import SlopeHomogeneityTest
from grouppanel.quasibayes.model import QuasiBayesGrouped
from grouppanel.quasibayes.results import QuasiBayesGroupedResults
from grouppanel.report.compare import Comparison, compare
from grouppanel.report.summary import Summary
from grouppanel.workerfirm.model import WorkerFirmGFE
from grouppanel.workerfirm.results import WorkerFirmResults

__all__ = [
    "GFE",
    "GRE",
    "CDTest",
    "Comparison",
    "ConvergenceWarning",
    "Estimates",
    "GFEResults",
    "GREResults",
    "GroupedResults",
    "HausmanTest",
    "Likelihood",
    "LikelihoodData",
    "MarginalEffects",
    "MixedCoefREML",
    "MixedCoefResults",
    "NGroupsTest",
    "PanelDataError",
    "PanelWarning",
    "QuasiBayesGrouped",
    "QuasiBayesGroupedResults",
    "Results",
    "SlopeHomogeneityTest",
    "Summary",
    "WorkerFirmGFE",
    "WorkerFirmResults",
    "__version__",
    "compare",
    "cross_validate",
    "datasets",
    "load",
]
