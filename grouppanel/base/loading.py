"""Open a saved result."""

import os
from collections.abc import Mapping
from typing import Any

from grouppanel.base.model import CLASSES, Model
from grouppanel.storage import archive


def load(
    path: str | os.PathLike[str],
    *,
    context: Mapping[str, Any] | None = None,
    likelihood: Any = None,
    trust: bool = False,
) -> Any:
    """Open a result that `Results.save` wrote.

    Loading runs nothing from the file. The stored formula is evaluated only by
    `predict` on new data and by `get_margeff`, and then only if it keeps to arithmetic
    and the usual transforms.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Functions of your own that the formula calls, by name. They are not saved.
    likelihood : Likelihood, optional
        The model's own likelihood, if it has one. It is not saved either.
    trust : bool
        Let the stored formula run any Python expression.

    Returns
    -------
    Results
        Of the class that was saved.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
    >>> res.save("wages.gp")
    >>> gp.load("wages.gp").predict(wages).equals(res.predict(wages))
    True
    """
    with archive.reading(path, dict(context or {}), likelihood, trust) as saved:
        model_class = CLASSES[saved.model]
        if not issubclass(model_class, Model):
            raise TypeError(f"{saved.model} is not a model")
        model = model_class._create(saved.design, saved.assumptions)
        return CLASSES[saved.results](model, saved.fit, saved.draws)
