"""Version 1 files of `MixedCoefREML`, which were in the user's units already."""

import numpy as np

from grouppanel.storage.codec import Contents, Stored
from grouppanel.storage.version1.common import errors


def migrate(contents: Contents) -> Contents:
    """Return the contents as version 2 stores them."""
    fields = dict(contents.fit.fields)
    options = fields["options"].fields
    options["errors"] = errors(options.pop("cov_type"))
    del options["n_jobs"]
    fields["common"] = fields.pop("beta")
    fields["common_root"] = fields.pop("beta_root")
    fields["effects_root"] = fields.pop("factor")
    fields["has_variance"] = fields.pop("own")
    # Version 1 wrote None, too, where no unit could bear the variance asked for.
    if fields["has_variance"] is None and contents.assumptions.variance == "unit":
        fields["has_variance"] = np.zeros(len(contents.design.units), dtype=bool)
    return contents._replace(fit=Stored("mixed.fit", **fields))
