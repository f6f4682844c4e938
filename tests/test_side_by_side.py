"""Several fits in one table."""

import csv
import io
import shutil
import subprocess

import pytest
import simulate
from references import ignoring

import mnpbridge as mnp

ODD = "<b>50%_$ & {x}"
DATA = simulate.panel(60, 6).assign(cents=lambda x: 1e4 * x["time"])
DATA["mode"] = DATA["mode"].replace({"car": ODD, "train": "=1+1"})


@pytest.fixture(scope="module")
def fits():
    options = {"base": "bus", "panel": "person"}
    with ignoring():
        return {
            "plain": simulate.from_long(DATA, "chosen ~ price", base="bus").fit("ep"),
            ODD: simulate.from_long(DATA, "chosen ~ price + cents", random="price", **options).fit(
                "mle"
            ),
            "held": simulate.from_long(DATA, fixed={"price": -1}, **options).fit("mle"),
        }


def test_each_number_stands_under_its_fit(fits):
    rows = list(csv.reader(io.StringIO(mnp.summary_col(fits, stars=True).as_csv())))
    at = {row[0]: i for i, row in reversed(list(enumerate(rows)))}
    plain, mixed, held = fits.values()
    assert rows[0] == ["", *fits]
    assert rows[at["price"]][1:] == [
        f"'{x.params['(all)', 'price']:.3f}***" for x in (plain, mixed)
    ] + ["-1.000"]
    assert rows[at["price"] + 1][1:] == [
        f"({x.bse['(all)', 'price']:.3f})" for x in (plain, mixed)
    ] + ["(fixed)"]
    assert float(rows[at["cents"] + 1][2].strip("()")) == pytest.approx(
        mixed.bse["(all)", "cents"], rel=0.05
    )
    assert rows[at["SD across persons"] + 1] == [
        "price",
        "",
        f"{mixed.random_sd['mean'].item():.3f}",
        "",
    ]
    assert rows[at["AIC"]][1:] == ["", f"{mixed.aic:.2f}", f"{held.aic:.2f}"]
    assert rows[at["Log Evidence"]][1:] == [f"{plain.log_evidence:.2f}", "", ""]
    assert "'=1+1" in at


def test_labels_stay_text(fits):
    table = mnp.summary_col(list(fits.values()))
    assert "<b>" not in table.as_html() and table.as_html().count("<table") == 1
    assert table.as_latex().count(r"\begin{") == 1 and ODD not in table.as_latex()
    assert str(table).splitlines()[1].split() == ["(1)", "(2)", "(3)"]
    with pytest.raises(mnp.DataError, match="a list of the results"):
        mnp.summary_col([fits["plain"].model])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_tabular_compiles(fits, tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(
        f"{start}\n{mnp.summary_col(fits, stars=True).as_latex()}\n\\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "t.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0


def test_maxima_are_compared_by_their_criteria(fits):
    table = mnp.compare({name: fits[name] for name in ("held", ODD)})
    assert list(table.index) == [ODD, "held"]
    assert table["parameters"].tolist() == [5, 4]
    assert table.loc["held", "bic_diff"] == fits["held"].bic - fits[ODD].bic
    with ignoring():
        mixed = mnp.compare(fits)
    assert mixed["aic"].isna().tolist() == mixed["elpd"].notna().tolist() == [True, False, False]
