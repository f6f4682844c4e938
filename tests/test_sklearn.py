"""The classifier, under scikit-learn's checks and in its pipelines."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import simulate
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mnpbridge as mnp
from mnpbridge.sklearn import MNProbitClassifier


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


def test_whole_weights_repeat_rows_and_others_are_sampling_weights():
    data = simulate.cases(200)
    x, y, whole = data[["x", "z"]], data["y"], np.arange(200) % 4
    repeated = MNProbitClassifier().fit(x.iloc[np.repeat(range(200), whole)], y.repeat(whole))
    assert_allclose(MNProbitClassifier().fit(x, y, whole).coef_, repeated.coef_, atol=1e-5)
    sampled = mnp.MNProbit.from_formula("y ~ x + z", data.assign(w=whole)[whole > 0], weights="w")
    expected = np.log(sampled.fit("ep").predict(data))
    for scale in (1e-4, 0.37):
        found = MNProbitClassifier().fit(x, y, sample_weight=scale * whole)
        assert_allclose(found.predict_log_proba(x), expected, atol=1e-6)
    halved, plain = (MNProbitClassifier().fit(x, y, each) for each in (np.full(200, 0.5), None))
    assert_allclose(halved.predict_proba(x), plain.predict_proba(x))
    assert np.isfinite(found.predict_log_proba(1e6 * x)).all()
    with pytest.raises(ValueError, match="negative"):
        MNProbitClassifier().fit(x, y, whole - 1)
