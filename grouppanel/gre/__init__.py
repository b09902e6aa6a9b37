"""Grouped random effects (Adusumilli): one distribution of effects for each group.

Unit i, in group g(i), draws its d effects a from that group's prior. The estimates
maximise the integrated likelihood over the common parameters, priors and groups::

    sum_i log integral p(y_i | x_i, a, common) prior(a | group g(i)) da

=============== ============ ===================================================
Here            The paper    Meaning
=============== ============ ===================================================
common          theta        The p parameters that all units share
effects         alpha_i      A unit's coefficients, or its effect in each period
n_groups        S            The number of groups, G in shapes
labels          s(i)         Each unit's group
means, factors  gamma_s      A normal prior: effects = mean + factor @ N(0, I)
means, shapes   gamma_s      A gamma prior, of exp(effect)
loglikes        I_si         A unit's integrated log-likelihood in each group
counts          n_s          Under variational Bayes, a group's expected size
=============== ============ ===================================================

``model``, ``options``
    `GRE`, and what its options become once they are checked.
``estimate``, ``record``
    The choice of the number of groups, and what a fit finds.
``covariance``, ``predict``
    The errors of coefficients and averages (appendix D); the units' posteriors.
``results``, ``report``, ``plots``
    `GREResults`, its summary and its figures.
``solver/``, ``kernels/``
    The integrated likelihoods and EAMP, in Python and in Cython. Each has a map.
"""
