"""Every likelihood and loss, and the protocol for a user's own.

``family``
    What an estimator may ask of a family. Nothing outside this folder knows a name.
``builtin``, ``_rows``
    The families that have names, and their compiled log-likelihoods.
``likelihood``, ``adaptor``
    The public `Likelihood` protocol, and the family that wraps one.
``differences``, ``driver``, ``stages``, ``secants``
    Derivatives of a user's likelihood, Newton's method on them, in one stage or
    several, and a fit without them.
"""
