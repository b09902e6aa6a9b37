"""Fixed effects: k effects for every unit, and no dummy columns.

`GFE` reports these estimates, and every class is compared with them.

============ ===================================================================
Here         Meaning
============ ===================================================================
common       The p parameters that all units share
effects      A unit's k parameters, in the working coordinates of a `Geometry`
response     How a unit's best effects fall as `common` rises
aliases      Moves of `common` that the effects can undo, as they can that of a
             regressor which is constant within units
coefficients `common`, and then each effect's average over the units
============ ===================================================================

``profile``
    The likelihood with the effects profiled out: of an ``index`` family, by the kernel
    ``_units``, or of a user's ``likelihood``.
``periods``
    Period dummies among the regressors, which that kernel need not read.
``absorbing``, ``instruments``
    Further fixed effects, and two-stage least squares. Each gives a design on which the
    plain estimator has their estimates and their errors. Groups use them too.
``between``, ``normal``
    What only comparing units can tell: the effects' averages, and the aliases.
``solution``, ``estimate``
    All the estimates at one profile; `FixedEffects`, with its bias corrections.
``averages``
    Averages of functions of the effects.
``resamples``
    Least squares on a resample of the units, from their statistics alone.
``hausman``
    The test of another estimator against this one.
"""
