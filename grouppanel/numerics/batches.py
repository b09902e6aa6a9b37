"""Cut a long pass into batches, and a large search down to a sample."""

from collections.abc import Iterator

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import IntArray

# Budgets, in numbers: for temporaries that should stay in the processor's cache, and
# for those that need only be small beside the data.
IN_CACHE, IN_MEMORY = 1 << 17, 1 << 21


def batches(
    n_items: int, numbers_each: float, budget: int = IN_CACHE, multiple: int = 1
) -> Iterator[slice]:
    """Yield runs of items that fit the budget, and stop between them after Ctrl-C.

    Every run but the last has a multiple of `multiple` items.
    """
    size = multiple * max(int(budget / max(numbers_each, 1)) // multiple, 1)
    for first in range(0, n_items, size):
        check_interrupt()
        yield slice(first, min(first + size, n_items))


def subsample(n_items: int, size: int, rng: np.random.Generator) -> IntArray:
    """Return `size` random items in order; or all, if that is under twice as many."""
    if n_items <= 2 * size:
        return np.arange(n_items)
    return np.sort(rng.choice(n_items, size, replace=False))


def scattered(n_items: int, size: int) -> IntArray:
    """Return up to `size` items, spaced irregularly so as not to fall in one period."""
    golden = np.arange(size) * 0.6180339887498949 % 1
    return np.unique((golden * n_items).astype(np.intp))
