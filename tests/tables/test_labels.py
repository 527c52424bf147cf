import numpy as np
import pandas as pd
import pytest

from covrisk.tables.labels import Labels, distinct_rows, looks_numeric


def test_a_number_and_its_text_are_one_level():
    assert Labels.of(pd.Series([1.0, "1", "b"])).texts.tolist() == ["1", "1", "b"]


@pytest.mark.parametrize(
    ("numbers", "words", "expected"), [(10, 0, False), (11, 0, True), (3, 1, True), (3, 8, False)]
)
def test_a_few_numbers_as_text_are_codes(numbers, words, expected):
    assert looks_numeric(np.repeat([True, False], [numbers, words])) is expected


def test_equal_rows_share_a_number_even_with_too_many_columns_for_one_key():
    table = np.tile(np.random.default_rng(0).integers(0, 50, (100, 20)), (2, 1))
    expected = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    assert distinct_rows(list(table.T), len(table)).tolist() == expected.tolist()
