"""The network of jobs, the groups of firms, least squares, and its corrections."""
