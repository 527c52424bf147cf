"""Thresholds that move: each row's threshold, and the cells that share it.

A body and a mix of per-loss thresholds only describe the periods that had the same thresholds.
Those periods are a regime; with a fixed threshold, each unit has one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.panel import Panel
from covrisk.tables.labels import distinct_rows
from covrisk.tables.thresholds import Thresholds


@dataclass(frozen=True)
class Regimes:
    """The regimes of a data set under some thresholds."""

    data: Panel
    thresholds: Thresholds

    @property
    def per_loss(self) -> str | None:
        """The threshold's column, if it varies and only the losses have it."""
        names = () if self.thresholds.value is not None else self.thresholds.columns
        return next((name for name in names if name not in self.data.cells), None)

    def filled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with a per-loss threshold filled in, if it is really one of units or periods."""
        name, data = self.per_loss, self.data
        if name is None or name in rows:
            return rows
        # It is one of units, of periods or of cells if each of those has a single value of it.
        timed = rows if "time" in rows else rows.assign(time=data.cells["time"].max())
        for keys in filter(None, (data.by, ["time"], [*data.by, "time"])):
            ends = data.losses.groupby(keys, observed=True)[name].agg(["first", "nunique"])
            if (ends["nunique"] == 1).all():
                found = _look_up(timed[keys], ends["first"].reset_index())
                if found.notna().all():
                    return rows.assign(**{name: found.array})
        return rows

    def _known(self, rows: pd.DataFrame) -> Array | None:
        """Each row's threshold, unless it differs from loss to loss."""
        rows = self.filled(rows)
        return self.thresholds.at(rows) if self.per_loss is None or self.per_loss in rows else None

    @cached_property
    def _units(self) -> Array:
        return self.data.unit_of(self.data.cells)

    @cached_property
    def _cell_thresholds(self) -> Array | None:
        return self._known(self.data.cells)

    @cached_property
    def era(self) -> Array:
        """For each cell, a number for its threshold, or for its period's set of them."""
        if self._cell_thresholds is not None:
            return pd.factorize(self._cell_thresholds, sort=True)[0]
        losses = self.data.losses
        grouped = self.thresholds.by_group is not None
        marks = losses[str(self.per_loss)].astype(str) if grouped else self.thresholds.at(losses)
        codes = pd.Series(pd.factorize(marks)[0], index=losses.index)
        sets = codes.groupby(losses["time"]).agg(lambda values: str(sorted(set(values))))
        known = pd.DataFrame({"time": sets.index, "first": pd.factorize(sets)[0]})
        return _look_up(self.data.cells[["time"]], known).to_numpy(dtype=int)

    @cached_property
    def of_cells(self) -> Array:
        """Each cell's regime."""
        return distinct_rows([self._units, self.era], self._units.size)

    def nearest_cells(self, rows: pd.DataFrame) -> Array:
        """For each row, a cell of its unit that has its regime, or the nearest to it."""
        units = self.data.unit_of(rows)
        nearest = np.searchsorted(self._units, units)
        if self.of_cells.max() == self._units.max():  # each unit has one regime
            return nearest
        have, want = self._cell_thresholds, self._known(rows)
        if have is None or want is None:  # with no single threshold, nearness is in time
            have = self.data.cells["time"].to_numpy()
            want = rows["time"].to_numpy() if "time" in rows else np.full(len(rows), have.max())
        for unit in np.unique(units):
            own = units == unit
            cells = np.flatnonzero(self._units == unit)
            nearest[own] = cells[np.abs(want[own, None] - have[cells]).argmin(axis=1)]
        return nearest


def _look_up(wanted: pd.DataFrame, known: pd.DataFrame) -> pd.Series:
    """The column "first" of `known`. A period with no loss takes that of the last with one."""
    keys = list(wanted.columns)
    wanted = wanted.reset_index(drop=True)
    if "time" not in keys:
        return wanted.merge(known, on=keys, how="left")["first"]
    ordered = wanted.reset_index().sort_values("time")
    known = known.sort_values("time")
    by = keys[:-1] or None
    before = pd.merge_asof(ordered, known, on="time", by=by, direction="backward")
    after = pd.merge_asof(ordered, known, on="time", by=by, direction="forward")
    return before["first"].fillna(after["first"]).set_axis(before["index"]).sort_index()
