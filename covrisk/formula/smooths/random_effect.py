"""``re()``: an intercept for each level, shrunk toward zero."""

import numpy as np

from covrisk.formula.block import Block, check_size
from covrisk.formula.context import Context
from covrisk.formula.expression import Factor, evaluate
from covrisk.formula.smooths.base import Smooth
from covrisk.tables.labels import Labels


def _blocks(factor: Factor, context: Context) -> list[Block]:
    """An intercept for each level, or combination of levels, shrunk toward zero."""

    def labels(rows: Context) -> Labels:
        parts = [Labels.of(evaluate(node, rows)) for node in factor.arguments.values()]
        texts = parts[0].texts
        for part in parts[1:]:
            texts = texts + " / " + part.texts
        return Labels.of(texts) if len(parts) > 1 else parts[0]

    def find() -> list[str]:
        others = context.elsewhere
        if others is None or not set(factor.variables) <= set(others.columns):
            return list(here.levels)
        return list(dict.fromkeys([*here.levels, *labels(others).levels]))

    here = labels(context)
    levels = context.learn(f"levels of {factor.label}", find)
    check_size(factor.label, context.size, len(levels))
    matrix = np.eye(len(levels))[here.recode(factor.label, levels)]
    names = [f"{factor.label}[{level}]" for level in levels]
    return [Block(factor.label, factor.variables, names, matrix, penalised=len(levels))]


SMOOTH = Smooth(("x", "y", "z"), _blocks, is_extrapolated=lambda factor: False)
