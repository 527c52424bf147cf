import numpy as np

from covrisk.tables.reasons import amount_reasons, set_aside


def test_a_row_is_set_aside_for_its_first_reason_only():
    undated = {"missing date": np.array([True, False, False])}
    kept, found = set_aside(undated | amount_reasons(np.array([0.0, 0.0, 5.0])))
    assert kept.tolist() == [False, False, True]
    assert {why: np.flatnonzero(rows).tolist() for why, rows in found.items()} == {
        "missing date": [0],
        "zero amount": [1],
    }
