"""Finite mixtures: maximum likelihood with each unit's group summed out.

The objective is ``sum_i log sum_g share_g(w_i) * likelihood_i(group g)``, for any
`GroupLikelihood`. `GFE` gives it groups without spread, and `GRE` groups with a prior.

============= =====================================================================
Here          Meaning
============= =====================================================================
shares        A unit's probabilities of the groups, given its characteristics w_i
probabilities The same, given its outcomes too
sizes         The sums of those over the units
============= =====================================================================

``objective``, ``search``, ``record``
    The objective; the best of many starts, for one number of groups or by BIC; and
    what that finds.
``influence``
    The sandwich over all the parameters.
``simulate``, ``count``
    New outcomes from a fit, and the bootstrap test of one group fewer.
"""
