"""Grouped fixed effects (Bonhomme, Lamadon and Manresa, 2017).

Unit i is in one of G groups, and has the log-likelihood ``l_i(alpha(k_i), theta)``. In
a built-in family its rows have the index ``X theta + Z alpha(k_i)``, perhaps with a
period effect for each group. The two-step estimator classifies the units by k-means on
their moments (1), and then maximises the likelihood (2). The joint estimator maximises
it over the partition as well (11). The mixture of ``grouping/mixture`` sums the
partition out.

============ ============ ====================================================
Here         The paper    Meaning
============ ============ ====================================================
labels       k_i          Each unit's group, from 0
n_groups, G  K
common       theta        The p parameters that all units share
effects      alpha(k)     The k parameters of each group
moments      h_i          What the units are classified on
stacked      (none)       `common`, and then `effects` group by group
coefficients (none)       `common`, and then each effect's average over units
============ ============ ====================================================

``model``, ``options``
    `GFE`, and what its options become once they are checked.
``estimate``, ``record``
    The two steps and the jackknife (section 4.3), and what they find.
``covariance``, ``predict``
    The errors of the parameters and of averages; predictions and average effects.
``results``, ``report``
    `GFEResults`, and its summary and warnings.
``solver/``, ``kernels/``
    The ``panel`` with its ``moments`` and ``measurements``. The first step:
    ``classify`` and ``joint``. The second ``step``: for a linear ``index`` (with its
    ``curvature`` and kernels), for ``double`` GFE, or for a user's ``likelihood``;
    beside levels, by ``absorbing``; and with ``instruments`` and their ``first_stage``.
    Groups of estimated effects: ``within``, and its ``resamples``.
"""
