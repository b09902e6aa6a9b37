"""The integrated likelihoods, and the search for their maximum.

``likelihood``
    What a model must supply. ``gaussian``, ``nonlinear`` and ``custom`` supply it.
``priors``, ``standardise``
    How a prior is laid out as working parameters, and the units of those.
``eamp``, ``search``, ``starts``
    One run to a local maximum, the best of many, and the partitions they start from.
``distributions``, ``densities``
    Priors and posteriors, and their mixtures.
"""
