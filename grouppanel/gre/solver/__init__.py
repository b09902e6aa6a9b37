"""The integrated likelihoods, and the search for their maximum.

``likelihood``
    What a model must supply. ``gaussian``, ``nonlinear`` and ``custom`` supply it.
``priors``
    How a prior is laid out as working parameters.
``eamp``, ``search``
    The objective, and the best of many runs of the driver in ``grouping/``.
``distributions``, ``densities``
    Priors and posteriors, and their mixtures.
"""
