"""A kernel for each integrated likelihood, for the driver in ``grouping/kernels``.

``_integrals``
    What they share. A new likelihood fills in two of its hooks.
``_coefficients``, ``_paths``
    Gaussian outcomes, with random coefficients or with period effects.
``_gamma``, ``_normal``, ``rows.pxd``
    The other families under either prior, and the rows that both read.
``_prior``, ``_hyperprior``
    The chain rule from a normal prior to its parameters; variational Bayes's terms.
"""
