"""The data that the libraries ship are those for which the reference values were computed."""

import pytest
from pandas.testing import assert_frame_equal
from references import SHIPPED, dataset, public_file


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_data_equal_the_files(name):
    assert_frame_equal(dataset(name), public_file(name), check_exact=True)


def test_iris_is_fishers(monkeypatch):
    monkeypatch.delenv("MNPBRIDGE_DATA", raising=False)
    iris = dataset("iris.csv")
    assert iris.iloc[34].tolist() == [4.9, 3.1, 1.5, 0.2, "setosa"]
    assert iris.iloc[37].tolist() == [4.9, 3.6, 1.4, 0.1, "setosa"]
