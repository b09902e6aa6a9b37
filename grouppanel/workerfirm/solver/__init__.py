"""The network of jobs, the classification of firms, and two-way least squares."""
