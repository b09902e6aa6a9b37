"""What every model and every result shares.

``model``, ``options``
    The base of the models, and the checks of the options that they have in common.
``results``, ``grouped``, ``estimates``
    The bases of the results, with their abstract hooks, and tables of estimates.
``margins``, ``user_functions``
    The effects that results average: of a formula's variables, and a user's own.
``describe``, ``loading``
    What every summary says, and `load`.
"""
