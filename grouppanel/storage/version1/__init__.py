"""Turn the contents of a version 1 file into those of version 2.

Version 1 held the solvers' own parameters. The arithmetic that gave them a meaning is
frozen here, so this folder imports no estimator, and must never follow a change in one.
"""

from grouppanel.storage.codec import Contents
from grouppanel.storage.version1 import gfe, gre, mixed, quasibayes, workerfirm

_BY_MODEL = {
    "MixedCoefREML": mixed.migrate,
    "GFE": gfe.migrate,
    "GRE": gre.migrate,
    "QuasiBayesGrouped": quasibayes.migrate,
    "WorkerFirmGFE": workerfirm.migrate,
}


def migrate(contents: Contents) -> Contents:
    """Return the design, assumptions and fit as version 2 stores them."""
    if (source := contents.design.source) is not None:
        source.request.fields["is_legacy"] = True  # predictions need the fit's lags
    return _BY_MODEL[contents.model](contents)
