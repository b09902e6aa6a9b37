"""Arithmetic that knows nothing of panels, shared by every estimator and kernel.

``batches``
    How long passes are cut into pieces, and how a search samples the units.
``elimination``
    Which columns are collinear, and inverses that skip them.
``rules``
    Points and weights that stand for a normal distribution.
``spectral``, ``bordered``
    Inverses of curvatures that may be flat, and of one block for each group.
``stacks``
    Products, inverses and sums of many small matrices at once.
``vectors.pxd``, ``cholesky.pxd``, ``square.pxd``, ``special.pxd``, ``work.pxd``
    Inline routines for the kernels.
"""
