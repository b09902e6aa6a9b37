"""Version 1 files of ``mixed``."""

from grouppanel.storage.codec import Contents


def migrate(contents: Contents) -> Contents:
    """Return the contents as version 2 stores them."""
    raise NotImplementedError
