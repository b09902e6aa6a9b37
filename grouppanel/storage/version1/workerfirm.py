"""Version 1 files of `WorkerFirmGFE`, which were in the user's units already."""

from grouppanel.storage.codec import Contents, Stored
from grouppanel.storage.version1.common import errors


def migrate(contents: Contents) -> Contents:
    """Return the contents as version 2 stores them."""
    fields = dict(contents.fit.fields)
    fields["options"].fields["errors"] = errors("cluster")
    fields["common"] = fields.pop("coef")
    return contents._replace(fit=Stored("workerfirm.fit", **fields))
