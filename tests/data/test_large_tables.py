"""The short cuts for large tables give what the general routes do, and copy little."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mnpbridge as mnp
from mnpbridge.data import column_stats, columns


def long_table(count, classes):
    rng = np.random.default_rng(0)
    case, alt = np.divmod(np.arange(count * classes), classes)
    price, time = rng.normal(size=(2, len(case)))
    chosen = alt == rng.integers(classes, size=count)[case]
    return pd.DataFrame({"id": case, "alt": alt, "price": price, "time": time, "chosen": chosen})


def build(table):
    return mnp.MNProbit.from_long("chosen ~ price + time", table, "id", "alt")._spec


def test_rows_in_order_read_like_shuffled_ones_and_are_not_shared():
    table = long_table(200, 3)
    ordered, shuffled = build(table), build(table.sample(frac=1, random_state=0))
    assert_array_equal(ordered.problem.dense, shuffled.problem.dense)
    assert_array_equal(ordered.data.choice, shuffled.data.choice)
    assert not np.shares_memory(ordered.data.table.column("price"), table["price"].to_numpy())


@pytest.mark.parametrize(
    "values",
    [np.arange(127, -129, -1, np.int8), [2**63 - 1, 2**63 - 3, 2**63 - 1], [9, -9], [True, True]],
)
def test_counted_labels_are_those_of_pandas(values):
    found, expected = columns.labels_of(pd.Series(values), "x"), pd.Categorical(values)
    assert_array_equal(found.codes, expected.codes)
    assert list(map(repr, found.categories)) == list(map(repr, expected.categories))


def test_spread_within_cases():
    rng = np.random.default_rng(0)
    offered, weights = rng.random((30_000, 4)) < 0.7, rng.integers(1, 4, 30_000) * 1.0
    offered[:, 1] = True
    values = rng.normal(5, 2, (30_000, 4, 2)) * offered[:, :, None]
    variances = np.nanvar(np.where(offered[:, :, None], values, np.nan), axis=1)
    found = column_stats.within_cases(values, offered, weights)
    assert_allclose(found.sd**2, np.average(variances, axis=0, weights=weights))


def test_a_model_peaks_near_three_copies_of_its_attributes(monkeypatch):
    """They are the table, the design and the problem."""
    monkeypatch.setenv("MNPBRIDGE_THREADS", "1")
    table = long_table(40_000, 20)
    tracemalloc.start()
    try:
        build(table)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 16 * len(table)
