import csv
import io
import pickle

import numpy as np
import pandas as pd
from simulate import CASES_120, MODEL, quick_fit

import mnpbridge as mnp
from mnpbridge.display import tables


def test_summaries_pickle():
    summary = MODEL.fit("ep").summary()
    assert pickle.loads(pickle.dumps(summary)).as_text() == summary.as_text()


def test_labels_stay_text():
    data = CASES_120.assign(
        y=CASES_120["y"].map({"bus": "a_b & 5%", "car": "<b>", "train": "=1+1"})
    )
    results = quick_fit("y ~ `@x`", data=data.rename(columns={"x": "@x"}))
    for summary in (results.summary(), results.get_margeff().summary()):
        assert "&lt;b&gt;" in summary.as_html() and "<b>" not in summary.as_html()
        assert r"a\_b \& 5\%" in summary.as_latex() and r"\textless{}b" in summary.as_latex()
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert {"'=1+1", "'@x", "<b>"} <= set(cells)
        assert "<b>" not in "".join(table.as_html() for table in summary.tables)
    assert "&lt;b&gt;" in results._repr_html_()


def test_long_labels_and_extreme_numbers_keep_the_table_readable():
    data = CASES_120.assign(
        x=CASES_120["x"] * 1e-9, z=CASES_120["z"] * 1e9, y=CASES_120["y"] + "-" * 200
    )
    lines = quick_fit("y ~ x + z", data=data).summary().as_text().splitlines()
    assert max(map(len, lines)) < 100
    assert all("0.0000" not in line for line in lines if line.startswith("z"))


def test_a_summary_of_2000_coefficients_is_short():
    rng = np.random.default_rng(0)
    results = mnp.MNProbit(np.arange(30) % 3, rng.normal(size=(30, 1000))).fit("pfm")
    text = results.summary().as_text()
    assert len(text.splitlines()) < 100
    assert "Of 2,000 rows" in text
    assert len(results.summary(max_rows=2000).as_text().splitlines()) > 2000


def test_many_alternatives_with_many_terms_share_one_table():
    index = pd.MultiIndex.from_product([range(30), range(40)])
    frame = pd.DataFrame({"mean": np.arange(1200.0), "lower": 0.0, "upper": 1.0}, index)
    (table,), (note,) = tables.by_alternative(frame, 0.05, is_mle=False)
    assert [row[0] for row in table.rows[1:4]] == ["0: 38", "0: 39", "1: 38"]
    assert "1,200 rows, the 60 " in note
