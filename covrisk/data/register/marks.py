"""The columns that mark a loss as capped or give it a weight, and amounts that are no amounts."""

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.errors import listing

PLACEHOLDER_AMOUNT = "placeholder amount, next to zero"
#: Amounts below this, and this many times smaller than the next, stand for "no loss".
_TINY, _GAP = 1e-9, 1e10
#: A pile at the largest amount has at least so many losses, and so many times the usual ties.
_PILE, _USUAL_TIES = 3, 3


def placeholder_amounts(amounts: Array) -> Array:
    """The rows, such as 1e-26, that some systems write where there was no loss."""
    positive = amounts > 0
    tiny = positive & (amounts < _TINY)
    if not tiny.any() or not (positive & ~tiny).any():
        return np.zeros(amounts.size, dtype=bool)
    steps = np.append(np.unique(amounts[tiny]), amounts[positive & ~tiny].min())
    wide = np.flatnonzero(np.diff(np.log(steps)) > np.log(_GAP))
    return tiny & (amounts <= (steps[wide[-1]] if wide.size else 0.0))


def pile_at_largest(amounts: pd.Series) -> list[str]:
    """A warning if many losses share the largest amount, as they do under a cap."""
    largest = amounts.max()
    piled = amounts.index[amounts == largest]
    if len(piled) < _PILE:
        return []
    ties = amounts[amounts < largest].value_counts().sort_index().tail(10)
    if ties.empty or len(piled) < _USUAL_TIES * ties.mean():
        return []
    return [
        f"{len(piled):,} losses have exactly the largest amount, {largest:,.10g} (row "
        f"{listing(piled)}). If amounts are capped there, the tail is too light: mark them in a "
        "column and give it as capped= (--capped)."
    ]
