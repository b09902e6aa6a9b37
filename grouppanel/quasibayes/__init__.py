"""Quasi-Bayesian inference for latent groups (Huang 2023).

Unit i is in group g(i), and its loss L_i depends on that group's effects and on the
common coefficients. Both are sampled, along with the groups, from::

    prior(effects, common, g) * exp(-rate * sum_i L_i(effects[g(i)], common))

============= ========== =========================================================
Here          The slides Meaning
============= ========== =========================================================
effects, b    beta_g     A group's `dim` coefficients
common, c     (none)     The p coefficients that all units share
labels        gamma      Each unit's group; `sizes` are the N_g
shares        eta        The groups' probabilities, Dirichlet with `concentration`
rate          psi        The learning rate
target        zeta       The function of a draw whose intervals are calibrated
============= ========== =========================================================

``model``, ``options``
    `QuasiBayesGrouped`, and what its options become once they are checked.
``estimate``, ``record``
    Starts, calibration and the reported chains; their draws, in the user's units.
``covariance``, ``predict``
    Covariances of the draws and of averages; predictions and co-clustering.
``results``, ``report``, ``plots``
    `QuasiBayesGroupedResults`, its summary and its figures.
``solver/``
    The pooled regression's ``rows`` set working ``coordinates``, in which ``losses``
    (with their ``products``) and ``priors`` make ``chains`` that run from ``starts``.
    ``calibration`` seeks the rate by the bootstrap's ``coverage`` of ``targets``.
    ``diagnostics`` judge the chains, and ``memberships`` gives a fit's labels. The
    negative binomial's ``dispersion`` is found first.
``kernels/``
    The samplers (Algorithms 1 and 3), their losses, and the matching of groups.
"""
