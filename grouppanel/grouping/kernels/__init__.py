"""The compiled maximisation over groups: one driver, for hard groups and mixtures.

``_maximiser``, ``_objective``
    The driver: a scoring step, and the pass over the units that it is taken from.
``_components``
    What the driver asks of a likelihood. ``_index`` answers for groups without spread,
    and ``gre/kernels`` for the others.
``_shares``
    What it asks of the groups' shares, and the answer for a multinomial logit.
``buffers.pxd``
    The structs that these pass to each other, and their memory.

A kernel object owns scratch space, so it serves one thread.
"""
