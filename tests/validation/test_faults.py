"""Faults planted in Python, one at a time, from the contrasts to the reported numbers."""

from dataclasses import replace

import numpy as np
import pytest
import simulate
from matplotlib import pyplot
from references import ignoring

import mnpbridge as mnp
from mnpbridge.backends import PythonBackend
from mnpbridge.inference import given_utilities, methods, pfm
from mnpbridge.inference.exact import envelope
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.problem import default_prior, error_cov, prior
from mnpbridge.problem.contrasts import Contrasts
from mnpbridge.problem.specification import Specification

pytestmark = pytest.mark.r("tmvtnorm", "mvtnorm")

BACKEND = mnp.RBackend(moments="tmvtnorm")
SIGMA = np.array([[0.3, 0.1, 0.0], [0.1, 4.0, -0.3], [0.0, -0.3, 0.5]])
GAUSSIAN = mnp.Prior(mean=[0.5, -0.5, -1.0], cov=0.8 ** np.abs(np.subtract.outer(*[range(3)] * 2)))
TILTING = {"Algorithm 1", "Default"}
SAMPLERS = {"Envelope", "MCMC", *TILTING}
FITS = {"Algorithm 2", "PFM-B", "EP", *SAMPLERS}


def model(prior=None):
    data = simulate.thinned(simulate.offers(16))
    options = {"prior": prior, "error_cov": SIGMA, "freq_weights": data["id"] % 2 + 1}
    with ignoring():
        return mnp.MNProbit.from_long("chosen ~ price", data, "id", "mode", base="car", **options)


def failed(model):
    report = mnp.validate(model, BACKEND, seed=0)
    frame = report.summary_frame()
    sections = set(frame.loc[frame["verdict"] == "FAIL", "check"])
    assert report.passed == (not sections)
    assert not sections or "FAILED" in report.summary().tables[0].as_text()
    assert "Python raised" not in str(report), "The fault should give wrong numbers, not an error."
    return sections


def around(owner, name, faulty):
    """`faulty` gets the honest function, and then its arguments."""

    def plant(monkeypatch):
        honest = owner[name] if isinstance(owner, dict) else getattr(owner, name)
        put = monkeypatch.setitem if isinstance(owner, dict) else monkeypatch.setattr
        put(owner, name, lambda *given, **named: faulty(honest, *given, **named))

    return plant


def after(owner, name, spoil):
    return around(owner, name, lambda honest, *given, **named: spoil(honest(*given, **named)))


def with_base(layout):
    return replace(layout, base=(layout.base + 1) % 3)


def rooted(change):
    return lambda basis: replace(basis, rest=replace(basis.rest, root=change(basis.rest.root)))


def without_some_cases(honest, problem, *given, **named):
    return honest(problem.take(slice(0, None, 2)), *given, **named)


def accepting_all(found):
    return found[0], np.zeros_like(found[1])


def transposed_factor(_, backend, cov, size, rng):
    return rng.standard_normal((size, len(cov))) @ np.linalg.cholesky(cov)


def wide_sds(monkeypatch):
    honest = Estimates.sd.func
    monkeypatch.setattr(Estimates, "sd", property(lambda self: 1.15 * honest(self)))


def unweighted(_, spec, beta, omega):
    return spec.log_likelihoods(beta[None], omega, mnp.orthant.batch.PRECISE).sum()


# The fault, the model's prior, and the sections that must fail: those and no others.
FAULTS = {
    "the contrasts' sign": (
        after(Contrasts, "of", lambda found: replace(found, pairs=found.pairs[::-1])),
        None, {"Proposition 1", "Theorem 1", *FITS},
    ),
    "choice sets ignored": (
        around(Contrasts, "of", lambda of, choice, _, *rest: of(choice, None, *rest)),
        None, {"Proposition 1", "Theorem 1", *FITS},
    ),
    "a swapped base in the contrasts": (
        around(Contrasts, "of", lambda of, *given: of(*given[:3], 0)),
        None, {"Proposition 1", "Theorem 1", *FITS},
    ),
    "a swapped base in the covariance": (
        around(error_cov, "differenced", lambda of, sigma, layout: of(sigma, with_base(layout))),
        None, {"Proposition 1", "Theorem 1", *FITS},
    ),
    "weights left out of the likelihood": (
        around(Specification, "log_likelihood", unweighted), None, {"Proposition 1"},
    ),
    "the default prior off by two": (
        lambda monkeypatch: monkeypatch.setattr(default_prior, "_SD_EACH", 1.25 / 2**0.5),
        None, {"Theorem 1", *FITS},
    ),
    "a given prior off by two": (
        after(prior, "_given_basis", rooted(lambda root: 2 * root)), GAUSSIAN, {"Theorem 1", *FITS},
    ),
    "the prior's factor transposed": (
        after(prior, "_given_basis", rooted(lambda root: root.T.tocsr())),
        GAUSSIAN, {"Theorem 1", *FITS},
    ),
    "the sign of the prior's mean": (
        after(prior, "_given_basis", lambda basis: replace(basis, mean=-basis.mean)),
        GAUSSIAN, {"Theorem 1", *FITS},
    ),
    "the sign of Delta": (
        after(
            Specification, "posterior",
            lambda sun: mnp.SUN(sun.xi, sun.Omega, -sun.Delta, sun.gamma, sun.Gamma),
        ),
        None, {"Theorem 1"},
    ),
    "truncated means 1% off": (
        after(PythonBackend, "truncated_moments", lambda x: x._replace(mean=1.01 * x.mean)),
        None, {"Truncated moments", "Algorithm 2", "PFM-B"},
    ),
    "truncated covariances 1% off": (
        after(PythonBackend, "truncated_moments", lambda x: x._replace(cov=1.01 * x.cov)),
        None, {"Truncated moments", "PFM-B"},
    ),
    "V halved": (
        after(given_utilities.Conditional, "of", lambda given: replace(given, cov=given.cov / 2)),
        None, {"Algorithm 2", "PFM-B", *TILTING},
    ),
    "step 1 of Algorithm 1 with a transposed factor": (
        around(PythonBackend, "normal_draws", transposed_factor), GAUSSIAN, TILTING,
    ),
    "step 2 of Algorithm 1 negated": (
        after(PythonBackend, "truncated_draws", lambda x: x._replace(values=-x.values)),
        None, TILTING,
    ),
    "step 3 of Algorithm 1 negated": (
        after(given_utilities.Conditional, "means", lambda means: -means), None, TILTING,
    ),
    "Algorithm 2 stays at its start": (
        around(pfm.Sweeper, "sweep", lambda _, sweeper, state: state), None, {"Algorithm 2"},
    ),
    "Newton's method stays at its start": (
        around(pfm, "_line_search", lambda _, state, *rest: state), None, {"PFM-B"},
    ),
    "the envelope rejects nothing": (
        after(envelope.Envelope, "_propose", accepting_all), None, {"Envelope", "Default"},
    ),
    "MCMC misses cases": (around(methods.KNOWN_COV, "mcmc", without_some_cases), None, {"MCMC"}),
    "EP's SDs 15% short": (
        after(methods.KNOWN_COV, "ep", lambda found: replace(found, cov=0.85**2 * found.cov)),
        GAUSSIAN, {"EP"},
    ),
    "EP is off behind a warning": (
        after(methods.KNOWN_COV, "ep", lambda x: replace(x, cov=0.9 * x.cov, doubts=("Off.",))),
        None, {"EP"},
    ),
    "the default takes PFM-B": (
        around(methods.KNOWN_COV, "auto", lambda _, *given: pfm.fit(*given)), None, {"Default"},
    ),
    "the reported SDs 15% wide": (wide_sds, GAUSSIAN, FITS),
    "80% intervals for 95%": (
        around(Estimates, "spread", lambda spread, self, alpha: spread(self, 4 * alpha)),
        GAUSSIAN, {"EP", *SAMPLERS},
    ),
    "the summary's means negated": (
        after(mnp.MNProbitResults, "summary_frame", lambda x: x.assign(mean=-x["mean"])),
        None, FITS,
    ),
    "cov_params doubled": (after(mnp.MNProbitResults, "cov_params", lambda x: 2 * x), None, FITS),
    "sample negated": (
        after(mnp.MNProbitResults, "sample", lambda x: -x), None, FITS - {"Algorithm 2"},
    ),
    "conf_int negated": (
        after(mnp.MNProbitResults, "conf_int", lambda x: -x), None, FITS - {"Algorithm 2"},
    ),
}  # fmt: skip


@pytest.mark.parametrize("given", [None, GAUSSIAN])
def test_the_models_pass_without_a_fault(given):
    assert failed(model(given)) == set()


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_caught(monkeypatch, name):
    plant, given, sections = FAULTS[name]
    plant(monkeypatch)
    assert failed(model(given)) == sections


def test_an_error_in_a_method_is_a_failure_of_its_section(monkeypatch):
    def broken(*_, **__):
        raise IndexError("planted")

    monkeypatch.setitem(methods.KNOWN_COV, "mcmc", broken)
    report = mnp.validate(model(), BACKEND, seed=0)
    frame = report.summary_frame()
    assert set(frame.loc[frame["verdict"] != "pass", "check"]) == {"MCMC"}
    assert not report.passed and "IndexError: planted" in str(report)
    labels = [label.get_text() for label in report.plot().axes[0].get_yticklabels()]
    assert "MCMC (FAILED)" in labels and "EP" in labels
    pyplot.close("all")


def test_ep_may_not_miss_its_promise_in_silence(monkeypatch):
    with ignoring():
        separated = mnp.MNProbit([0, 0, 1, 1], [[-2.0], [-1.0], [1.0], [2.0]], prior=20)
    assert failed(separated) == set()
    after(methods.KNOWN_COV, "ep", lambda found: replace(found, doubts=()))(monkeypatch)
    assert failed(separated) == {"EP"}


@pytest.mark.long
def test_the_route_of_a_large_model_is_checked_too(monkeypatch):
    def negated(found):
        return found if found.method == "exact" else replace(found, mean=-found.mean)

    after(methods.KNOWN_COV, "auto", negated)(monkeypatch)
    data = simulate.cases(2000).query("y != 'train'")
    assert failed(mnp.MNProbit.from_formula("y ~ x", data)) == {"Default at scale"}
