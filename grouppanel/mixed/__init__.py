"""Mixed fixed and random coefficients (Nocera, 2017).

Unit i has p columns in X and q in Z, and independent normal effects and errors::

    y = X beta + Z g + e,    g ~ N(0, D),    e ~ N(0, s I),    V = s I + Z D Z'

=============== ============= =================================================
Here            The paper     Meaning
=============== ============= =================================================
X, Z            W, Z bar      The terms outside and inside the bar
common, beta    Gamma bar     The fixed coefficients
effects, g      gamma         A unit's random coefficients, less their mean
D = F F'        Delta         Their covariance; the solver calls F `factor`
variances, s    sigma^2       The error variance: common, or one for each unit
Phi             Phi           (X'V^-1 X)^-1, the covariance (45) of beta
characteristic  f             What a varying coefficient's mean depends on
=============== ============= =================================================

``model``, ``options``
    `MixedCoefREML`, and what its options become once they are checked.
``estimate``, ``record``
    The five methods, and what they find.
``covariance``, ``predict``
    The errors and tests of beta; the units' effects, and their errors.
``results``, ``report``
    `MixedCoefResults`, its summary and the warnings.
``solver/``
    The scaled ``panel`` and the ``rereading`` of a wide one, the ``blocks`` of D and
    the ``within`` regression; the ``likelihood``, its ``derivatives``, their ``arrow``
    matrix and the units' own ``slopes``; ``newton`` and its starts in ``maximise``;
    ``resamples`` of the statistics; ``em``; the units' separate ``regressions``;
    ``smallsample`` corrections; the coefficient ``equations``; the ``nesting`` of two
    fits; Pesaran and Yamagata's ``homogeneity`` test; and GLS ``by_row``, for some
    clusters.
``kernels/``
    The ``_passes`` over the units and the ``_em`` iterations, on ``stacks`` of units in
    ``lanes``, each with its ``marginal`` covariance. Under one error variance, the
    units' ``sums``, the ``pooled`` deviance, and the whole ``search``.
"""
