"""Finding groups of units.

``kmeans``, ``partition``
    Hard groups, by k-means and by least squares.
``likelihood``, ``index``, ``custom``, ``standardise``
    What a maximisation over groups asks of a model; the answers for groups without
    spread, in a built-in family and in a user's; and the units that it works in.
``objective``, ``starts``, ``kernels/``
    One run to a local maximum, the partitions that runs start from, and their Cython.
``membership``, ``mixture/``
    The logit of the groups' shares, and the likelihood with the groups summed out.
``labels``, ``prediction``
    The order of groups, and averages over them.
"""
