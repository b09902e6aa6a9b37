"""Classification, and estimation given the groups."""
