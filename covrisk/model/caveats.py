"""What a reader of a fit should be warned of."""

import numpy as np

from covrisk.capital.compound import rough_var
from covrisk.data.labels import unit_names
from covrisk.distributions.base import mean_of, tail_index
from covrisk.errors import CovriskError, listing
from covrisk.model.annual.body import drift
from covrisk.model.fitted import FittedModel

#: A body that strays from its fixed ratio draws a warning if that moves VaR by this share.
_MATERIAL_DRIFT = 0.05
#: A coarse mix of per-loss values is enough to decide on a warning.
_FEW_VALUES = 16


def caveats(fit: FittedModel) -> list[str]:
    """Warnings on the fitted cells. Raises if the severity cannot be predicted for one."""
    data = fit.data
    empty = np.bincount(data.unit_of(data.cells), fit.counts) == 0
    if not empty.any():
        return _on_cells(fit)
    silent = listing(unit_names(data.first_cells[empty], data.by), 12)
    opening = f"No loss lies above the threshold for {silent}, so"
    try:
        return [f"{opening} the data say nothing of the tail there.", *_on_cells(fit)]
    except CovriskError as error:
        raise CovriskError(
            f"{opening} its severity cannot be estimated. Use re() in the severity formulas, pool "
            f"units or lower the threshold. {error}"
        ) from None


def _on_cells(fit: FittedModel) -> list[str]:
    cells = fit.data.cells
    _, expected, size = fit.planner.expected
    names = unit_names(cells, fit.data.by)
    below = np.bincount(fit.data.cell_of_loss[~fit.above], minlength=len(cells))
    heavy, drifting = [], []
    for model in fit.planner.plan(cells, most_values=_FEW_VALUES):
        own, annual = model.positions, model.annual()
        if np.any(tail_index(annual.severity) >= 1):
            heavy.append(names[own[0]])
        if model.body and (gap := drift(below[own], expected[own], size)):
            yearly = np.ravel(annual.frequency.mean)[-1] * mean_of(model.body.amounts)
            if abs(gap) * yearly > _MATERIAL_DRIFT * rough_var(annual, 0.999)[-1]:
                drifting.append(f"{names[own[0]]} ({gap:+.0%})")
    notes = []
    if heavy:
        notes.append(
            f"The tail index ξ is 1 or more for {listing(dict.fromkeys(heavy))}, so the mean and "
            "the expected shortfall are infinite there. VaR is finite, and very sensitive to ξ."
        )
    if drifting:
        notes.append(
            "The body is taken to arrive in a fixed ratio to the tail, but its recent count "
            f"departs from that for {listing(dict.fromkeys(drifting))}, by enough to move VaR. "
            "Lower the threshold, or adjust for inflation."
        )
    return notes
