"""ArviZ, scikit-learn, threads, processes and limits."""

import multiprocessing
import pickle
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz
import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from references import run_python
from simulate import MODEL
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mnpbridge as mnp
from mnpbridge.sklearn import MNProbitClassifier


@pytest.mark.parametrize("method", ["mcmc", "ep"])
def test_arviz_agrees_with_us(method):
    results = MODEL.fit(method, seed=0)
    exported, ours = results.to_arviz(log_likelihood=True), results.summary_frame()
    theirs = arviz.summary(exported, round_to="none").astype(float)
    assert list(theirs.index) == [f"beta[{alternative}:{term}]" for alternative, term in ours.index]
    assert (np.abs(theirs["mean"].to_numpy() - ours["mean"]) < 0.06 * ours["sd"]).all()
    assert_allclose(theirs["sd"], ours["sd"], rtol=0.04)
    if method == "mcmc":
        assert_allclose(theirs[["ess_bulk", "r_hat"]], ours[["ess_bulk", "rhat"]], rtol=0.02)
        # The default tail quantiles differ between ArviZ's versions.
        tail = arviz.ess(exported, method="tail", prob=(0.05, 0.95))["beta"]
        assert_allclose(tail, ours["ess_tail"], rtol=0.02)
    loo = arviz.loo(exported)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        results.loo().elpd, abs=0.5
    )
    assert loo.se == pytest.approx(results.loo().se, rel=0.02)


@parametrize_with_checks([MNProbitClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_and_grid_search():
    x, y = load_wine(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler(), MNProbitClassifier())
    search = GridSearchCV(
        pipeline, {"mnprobitclassifier__prior": [0.001, 1.0]}, cv=3, scoring="neg_log_loss"
    )
    search.fit(x, y.map({0: "a", 1: "b", 2: "c"}))
    assert search.best_params_ == {"mnprobitclassifier__prior": 1.0}
    assert search.best_score_ > -0.2
    assert list(search.predict(x.iloc[[0, -1]])) == ["a", "c"]


@pytest.mark.parametrize("labels", [[1, 2, 3], [-1.0, 0.0, 1.0], simulate.MODES], ids=str)
def test_a_classifiers_options_go_by_the_labels_of_y(labels):
    data = simulate.cases()
    x, y = data[["x"]], data["y"].map(dict(zip(simulate.MODES, labels, strict=True)))
    options = {
        "prior": mnp.Prior(mean={(labels[1], "x"): 1.0}, scale=0.1),
        "error_cov": pd.DataFrame(np.diag([9, 1, 0.2]), labels[::-1], labels[::-1]),
    }
    expected = mnp.MNProbit(y, x, **options).fit("ep")
    found = MNProbitClassifier(fit_intercept=False, **options).fit(x, y)
    assert_allclose(found.coef_[1:, 0], expected.params)
    assert_allclose(found.predict_proba(x), expected.predict())
    assert found.results_.model.classes == [0, 1, 2]
    with pytest.raises(mnp.DataError, match=r"names \(7, 'x'\)"):
        MNProbitClassifier(prior=mnp.Prior(mean={(7, "x"): 1.0}, scale=1)).fit(x, y)


def test_a_classifier_takes_positions_where_they_cannot_be_labels():
    data, variances = simulate.cases(), np.diag([9, 1, 0.2])
    x, y = data[["x"]], data["y"]
    prior = mnp.Prior(mean={(2, "x"): 1.0}, scale=1e-4)
    assert_allclose(MNProbitClassifier(prior=prior).fit(x, y).coef_[:, 0], [0, 0, 1], atol=1e-4)
    y = y.map({"bus": 1, "car": 2, "train": 3})
    found, expected = (
        MNProbitClassifier(error_cov=s).fit(x, y) for s in (pd.DataFrame(variances), variances)
    )
    assert_allclose(found.coef_, expected.coef_)


def test_a_classifier_silences_only_its_own_thread():
    inside, release = threading.Event(), threading.Event()

    class Pausing(MNProbitClassifier):
        def _design(self, X):
            inside.set()
            release.wait(60)
            return super()._design(X)

    data = simulate.cases().assign(z=1.0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(Pausing().fit, data[["x", "z"]], data["y"])
        try:
            assert inside.wait(60)
            assert warnings.filters == before
            # The test run turns warnings into errors.
            with pytest.raises(mnp.DataWarning, match="'z' are constant"):
                mnp.MNProbit.from_formula("y ~ x + z", data)
        finally:
            release.set()
        assert list(job.result().classes_) == simulate.MODES


def fit_one(job):
    model, method = job
    return model.fit(method, seed=3, draws=1000)


@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
def test_fits_in_workers_equal_fits_here(kind):
    jobs = [(MODEL, method) for method in ("ep", "exact", "mcmc", "mle")]
    expected, new = [fit_one(job) for job in jobs], simulate.cases(5, seed=1)
    pool = (
        ThreadPoolExecutor(4)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(kind))
    )
    with pool:
        for found, here in zip(pool.map(fit_one, jobs), expected, strict=True):
            assert_array_equal(found.params, here.params)
            assert_frame_equal(found.predict(new), here.predict(new))


def test_summaries_pickle():
    summary = MODEL.fit("ep").summary()
    assert pickle.loads(pickle.dumps(summary)).as_text() == summary.as_text()


def test_import_loads_no_extra():
    loaded = run_python("import sys, mnpbridge; print(*sys.modules)").split()
    assert "mnpbridge.model" in loaded
    assert not {"rpy2", "matplotlib", "arviz", "sklearn"} & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_refusals_under_a_memory_cap():
    output = run_python("""
import resource, numpy as np, mnpbridge as mnp
rng = np.random.default_rng(0)
wide = mnp.MNProbit(np.arange(20) % 3, rng.normal(size=(20, 6000))).fit("ep")
many = mnp.MNProbit((np.arange(3000) % 40).astype(str), rng.normal(size=(3000, 200)))
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9,) * 2)
calls = [wide.cov_params, wide.model.posterior, lambda: wide.sample(10**5)]
for call in calls + [lambda m=m: many.fit(m) for m in ("auto", "ep", "pfm", "mcmc", "mle")]:
    try:
        call()
    except mnp.TooExpensiveError as error:
        print(error)
""")
    assert output.count("GB of memory, and ") == 8


def test_limits_on_draws_and_dimensions():
    with pytest.raises(mnp.TooExpensiveError, match="limit of 10,000,000"):
        MODEL.fit(draws=10**9)
    with pytest.raises(mnp.TooExpensiveError, match="limit of 2,000"):
        mnp.orthant.moments(np.zeros(2001), np.eye(2001))
