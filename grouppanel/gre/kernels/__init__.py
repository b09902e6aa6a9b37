"""The compiled EAMP iteration: one driver, and a kernel for each integrated likelihood.

``_maximiser``, ``_objective``
    The driver: steps M and P, and the pass over the units that makes steps E and A.
``_integrals``
    The hooks that the driver calls. A new likelihood fills in two of them.
``_coefficients``, ``_paths``
    Gaussian outcomes, with random coefficients or with period effects.
``_gamma``, ``_normal``, ``rows.pxd``
    The other families under either prior, and the rows that both read.
``_prior``, ``_hyperprior``
    The chain rule from a normal prior to its parameters; variational Bayes's terms.
``buffers.pxd``
    The structs that these pass to each other, and their memory.

A kernel object owns scratch space, so it serves one thread.
"""
