import pytest
from references import live
from simulate import tiny

from mnpbridge import cli
from mnpbridge.backends import PythonBackend
from mnpbridge.validation import run


@pytest.mark.parametrize(
    "package",
    [pytest.param(x, marks=pytest.mark.r(x, "tmvtnorm")) for x in ("MomTrunc", "tmvtnorm")],
)
@pytest.mark.long
def test_the_suite_passes_and_settles_the_tails(capsys, package):
    assert cli.main(["validate", "--moments", package]) == 0
    assert "exact draws give" in capsys.readouterr().out


@live
def test_the_suite_exits_with_1_on_a_failure(monkeypatch):
    monkeypatch.setattr(run, "_models", lambda: [("small", tiny())])
    honest = PythonBackend.normal_draws
    monkeypatch.setattr(PythonBackend, "normal_draws", lambda *given: 2 * honest(*given))
    assert cli.main(["validate", "--moments", "tmvtnorm"]) == 1


def test_demo(capsys):
    assert cli.main(["demo"]) == 0
    output = capsys.readouterr().out
    assert output.count("Multinomial Probit Regression Results") == 2
    assert "tilting" in output and "PFM-B" in output
