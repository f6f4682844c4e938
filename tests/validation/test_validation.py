import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import simulate
from matplotlib import pyplot
from references import ignoring, live
from scipy import special
from simulate import tiny

import mnpbridge as mnp
from mnpbridge.inference import given_utilities
from mnpbridge.r import session
from mnpbridge.validation import moments
from mnpbridge.validation.draws import Reference
from mnpbridge.validation.parts import Whole
from mnpbridge.validation.rows import Row, Section

BACKEND = mnp.RBackend(moments="tmvtnorm", sampler="gibbs")
SECTIONS = [
    "Proposition 1", "Theorem 1", "Truncated moments", "Algorithm 2", "PFM-B", "Algorithm 1",
    "Envelope", "MCMC", "EP", "Default",
]  # fmt: skip


def text_of(report):
    return " ".join(report.summary().as_text().split())


@live
@pytest.mark.long
def test_correct_code_passes_for_several_seeds():
    """`make bench ONLY=peers` runs fifty."""
    small = tiny(12)
    assert [seed for seed in range(8) if not mnp.validate(small, BACKEND, seed).passed] == []


@live
def test_a_small_model_is_checked_whole_by_every_method():
    report = mnp.validate(tiny(), BACKEND, seed=0)
    assert list(report.summary_frame()["check"].unique()) == SECTIONS
    assert "Result: passed Checks" in text_of(report)
    assert "Cases checked: all 20" in text_of(report)
    assert report.summary_frame().equals(mnp.validate(tiny(), BACKEND, seed=0).summary_frame())


def choices(formula="chosen ~ price | income | time", **options):
    data = simulate.thinned(simulate.offers(14))
    with ignoring():
        return mnp.MNProbit.from_long(
            formula, data, "id", "mode", freq_weights=data["id"] % 2 + 1, **options
        )


LABELLED = pd.DataFrame(np.diag([1.0, 2, 3]) + 0.3, *[["train", "bus", "car"]] * 2)
KINDS = {
    "all three parts": lambda: choices(base="car", error_cov=LABELLED),
    "no constants": lambda: choices("chosen ~ price | 0 + income | time", base="train"),
    "attributes alone": lambda: choices("chosen ~ price | 0"),
    "a prior by label": lambda: choices(
        "chosen ~ price", prior=mnp.Prior(mean={"price": -1}, scale={"price": 0.5, "Intercept": 2})
    ),
    "the evidence's prior": lambda: choices(prior="evidence"),
    "a term far from zero": lambda: mnp.MNProbit.from_formula("y ~ I(z + 1e6)", simulate.cases(12)),
    "a constant term": lambda: mnp.MNProbit([0, 1, 1, 0], [[0, 2, 3, x] for x in (1, 2, -1, 0)]),
    "separation": lambda: mnp.MNProbit(
        np.arange(30) > 14, np.c_[np.ones(30), np.arange(30) - 15], prior=25
    ),
}


@live
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_passes(kind):
    with ignoring():
        built = KINDS[kind]()
    assert set(mnp.validate(built, mnp.RBackend(moments="tmvtnorm"), seed=0).verdicts) == {"pass"}


@live
@pytest.mark.long
def test_a_chain_of_r_that_does_not_mix_judges_nothing():
    with ignoring():
        report = mnp.validate(KINDS["separation"](), BACKEND, seed=0)
    assert set(report.verdicts) == {"pass", "not run"}
    assert "R's draws have an effective size of only" in text_of(report)


@live
def test_a_loaded_model_says_what_r_took_from_python(tmp_path):
    with ignoring():
        choices(base="car", error_cov=LABELLED).fit("ep").save(tmp_path / "fit.mnp")
    report = mnp.validate(mnp.load(tmp_path / "fit.mnp").model, BACKEND, seed=0)
    assert report.passed and "R took their values from Python" in text_of(report)


@live
def test_changing_the_arrays_afterwards_does_not_change_what_r_gets():
    sigma, mean, cov = np.eye(3), np.zeros(3), np.eye(3)
    built = choices("chosen ~ price", error_cov=sigma, prior=mnp.Prior(mean=mean, cov=cov))
    sigma[0, 0], mean[0], cov[0, 0] = 9, 9, 9
    assert mnp.validate(pickle.loads(pickle.dumps(built)), BACKEND, seed=0).passed


@pytest.mark.parametrize("shape", ["normal", "exponential"])
def test_the_tests_of_draws_allow_for_autocorrelation_and_skewness(shape):
    from scipy.signal import lfilter

    rng, alarms = np.random.default_rng(0), 0
    bend = (lambda x: x) if shape == "normal" else (lambda x: -special.log_ndtr(x))
    for _ in range(100):
        chain = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=(10_100, 3)), axis=0)
        ours, r = bend(rng.normal(size=(10_000, 3))), Reference(list("abc"), bend(chain[100:]))
        ends = np.quantile(ours, [0.025, 0.975], axis=0)
        found = {"mean": ours.mean(0), "sd": ours.std(0), "lower": ends[0], "upper": ends[1]}
        found = {kind: values[None] for kind, values in found.items()}
        rows = r.summaries(found, len(ours), allow=False) + r.distributions(ours, len(ours))
        rows += r.correlations(np.cov(ours.T), len(ours))
        alarms += any(row.verdict != "pass" for row in rows)
    assert alarms == 0


@live
@pytest.mark.long
def test_the_report_of_a_large_model(tmp_path):
    data = simulate.cases(2000).rename(columns={"x": "<i>"})
    report = mnp.validate(mnp.MNProbit.from_formula("y ~ `<i>`", data), BACKEND, seed=0)
    header = " ".join(report.summary().tables[0].as_text().split())
    assert report.passed
    assert "passed on a subsample" in header and "100 of 2,000" in header
    assert f"R: {session.version('R')}" in header
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png;base64" in page and "&lt;i&gt;" in page and "<i>" not in page
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in report.plot().axes)
    pyplot.close("all")


@live
@pytest.mark.long
def test_a_model_with_too_many_terms_says_which_part_was_checked():
    x = np.random.default_rng(0).normal(size=(6, 700))
    prior = mnp.Prior(mean=np.linspace(-0.1, 0.1, 700), scale=np.linspace(0.1, 1, 700))
    with ignoring():
        report = mnp.validate(mnp.MNProbit([0, 1] * 3, x, prior=prior), BACKEND, seed=0)
    assert report.passed
    assert "passed in part" in text_of(report) and "24 to 600 of 700" in text_of(report)
    assert "The envelope is left out" in text_of(report)


def test_a_subsample_holds_a_rare_level_and_a_rare_class():
    data = simulate.cases(5000).assign(count=1)
    data.loc[4321, "g"], data.loc[1234, "y"], data.loc[0, "count"] = "tiny", "walk", 100_000
    with ignoring():
        whole = Whole(mnp.MNProbit.from_formula("y ~ x + g", data, freq_weights="count"))
    part = whole.part(30).model
    assert part.nobs == 30 and {4321, 1234, 0} <= set(part.endog.index)


def test_a_subsample_of_many_weighted_cases_has_weights():
    data = simulate.cases(50_000)
    whole = Whole(
        mnp.MNProbit.from_formula("y ~ x", data, freq_weights=1 + 4 * (data["y"] == "car"))
    )
    part = whole.part(30).model
    assert part.nobs == 30 and len(part.endog) < 25


def test_a_simulation_that_chances_to_be_nearer_r_does_not_convict_python():
    def verdict(simulated):
        row = Row("mean", 1.0815, 1.0790, 0.0025, 0.002, "FAIL")
        return moments._settle(row, simulated, 0.0006, 0.0, Section("")).verdict

    assert [verdict(1.0800), verdict(1.0780)] == ["R is off", "FAIL"]


def test_a_report_in_which_nothing_passed_has_not_passed():
    off = Section("Truncated moments", [Row("mean", 1.0, 2.0, 1.0, 0.1, "R is off")])
    report = mnp.ValidationReport("the tails", [off], {})
    assert not report.passed
    assert "inconclusive" in text_of(report) and "passed" not in text_of(report)


@live
def test_where_the_moments_of_r_are_off_the_rest_of_its_algorithm_still_judges(monkeypatch):
    def verdicts():
        prior = mnp.Prior(mean=30, scale=0.1)
        strained = mnp.MNProbit([0, 1, 2] * 2, np.ones((6, 1)), prior=prior)
        frame = mnp.validate(strained, BACKEND, seed=0).summary_frame()
        return set(frame.loc[frame["check"] == "PFM-B", "verdict"])

    assert verdicts() == {"R is off"}
    honest = given_utilities.Conditional.of
    monkeypatch.setattr(
        given_utilities.Conditional, "of", lambda x: replace(honest(x), cov=honest(x).cov / 2)
    )
    assert "FAIL" in verdicts()


@live
def test_a_missing_package_is_not_run_and_not_replaced():
    backend = mnp.RBackend(sampler="gibbs")
    object.__setattr__(backend, "moments", "absentpackage")
    with pytest.raises(mnp.BackendUnavailableError, match="absentpackage"):
        tiny().fit("pfm", backend=backend)
    report = mnp.validate(tiny(), backend, seed=0)
    assert not report.passed
    assert report.summary_frame().groupby("check")["verdict"].agg(set).to_dict() == {
        # EP warns on this model, and R's own EP needs the moments.
        name: {"not run" if name in (*SECTIONS[2:5], "EP") else "pass"}
        for name in SECTIONS
    }
