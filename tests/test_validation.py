import numpy as np
import pytest
import simulate
from matplotlib import pyplot

import mnpbridge as mnp
from mnpbridge import cli
from mnpbridge.backends import PythonBackend
from mnpbridge.backends.r import session
from mnpbridge.validation import draws

BACKEND = mnp.RBackend(moments="tmvtnorm", sampler="gibbs")
live = pytest.mark.r("tmvtnorm", "mvtnorm")


def model(count=20):
    return mnp.MNProbit.from_formula("y ~ x", simulate.cases(count), prior=2)


def failed(report):
    frame = report.summary_frame()
    return set(frame.loc[frame["verdict"] == "FAIL", "check"])


def plant(monkeypatch, name, spoil):
    honest = getattr(PythonBackend, name)
    monkeypatch.setattr(PythonBackend, name, lambda *given: spoil(honest(*given)))


@live
def test_correct_code_fails_at_most_once_in_20_seeds():
    assert sum(not mnp.validate(model(), BACKEND, seed).passed for seed in range(20)) <= 1


@live
def test_a_wrong_sign_is_caught(monkeypatch):
    plant(monkeypatch, "truncated_draws", lambda found: found._replace(values=-found.values))
    assert failed(mnp.validate(model(), BACKEND, seed=0)) == {"Algorithm 1"}


@live
def test_a_spread_20_percent_too_wide_is_caught(monkeypatch):
    def widened(found):
        centre = found.values.mean(axis=0)
        return found._replace(values=centre + 1.2 * (found.values - centre))

    plant(monkeypatch, "truncated_draws", widened)
    plant(monkeypatch, "normal_draws", lambda values: 1.2 * values)
    report = mnp.validate(model(), BACKEND, seed=0)
    assert not report.passed
    assert failed(report) == {"Algorithm 1"}


@live
@pytest.mark.parametrize("moment", ["mean", "cov"])
def test_moments_1_percent_off_are_caught(monkeypatch, moment):
    plant(
        monkeypatch,
        "truncated_moments",
        lambda found: found._replace(**{moment: 1.01 * getattr(found, moment)}),
    )
    assert "Truncated moments" in failed(mnp.validate(model(), BACKEND, seed=0))


def test_the_tests_of_draws_allow_for_autocorrelation():
    from scipy.signal import lfilter

    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        chain = lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], rng.normal(size=(4100, 3)), axis=0)[100:]
        rows = draws.two_samples(list("abc"), rng.normal(size=(4000, 3)), chain)
        alarms += any(row.verdict != "pass" for row in rows)
    assert alarms <= 2


@live
def test_the_report_of_a_large_model(tmp_path):
    data = simulate.cases(2000).rename(columns={"x": "<i>"})
    report = mnp.validate(mnp.MNProbit.from_formula("y ~ `<i>`", data), BACKEND, seed=0)
    text = " ".join(report.summary().as_text().split())
    assert report.passed
    assert "subsample of 300 of the 2,000 cases" in text
    assert f"R: {session.version('R')}" in text
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png;base64" in page and "&lt;i&gt;" in page and "<i>" not in page
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in report.plot().axes)
    pyplot.close("all")


@live
def test_a_missing_package_is_not_run_and_not_replaced():
    backend = mnp.RBackend(sampler="gibbs")
    object.__setattr__(backend, "moments", "absentpackage")
    with pytest.raises(mnp.BackendUnavailableError, match="absentpackage"):
        model().fit("pfm", backend=backend)
    report = mnp.validate(model(), backend, seed=0)
    assert not report.passed
    assert report.summary_frame().groupby("check")["verdict"].agg(set).to_dict() == {
        "Truncated moments": {"not run"}, "PFM-B": {"not run"}, "Algorithm 1": {"pass"},
    }  # fmt: skip


@pytest.mark.r("MomTrunc", "tmvtnorm")
def test_the_suite_passes_and_settles_the_tails(capsys):
    assert cli.main(["validate"]) == 0
    assert "exact draws give" in capsys.readouterr().out


@live
def test_the_suite_exits_with_1_on_a_failure(monkeypatch):
    plant(monkeypatch, "normal_draws", lambda values: 2 * values)
    assert cli.main(["validate", "--moments", "tmvtnorm"]) == 1


def test_demo(capsys):
    assert cli.main(["demo"]) == 0
    output = capsys.readouterr().out
    assert output.count("Multinomial Probit Regression Results") == 2
    assert "tilting" in output and "PFM-B" in output
