import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import saved
import simulate
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from references import ignoring

import mnpbridge as mnp
from mnpbridge.inference.laplace.posteriors import WithErrors
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.inference.point_posteriors import OfPoints, PointChains, PointLaplace, PointMaximum
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.gaussian import Gaussian
from mnpbridge.posteriors.paths import OfPaths
from mnpbridge.storage import archive, document


def outputs(results, new):
    texts = results.summary().as_text(), results.get_margeff().summary().as_text()
    return (
        *texts,
        results.predict(new).to_csv(),
        results.predict().to_csv(),
        results.sample(5, 1).to_csv(),
    )


def test_a_new_process_gives_identical_tables(tmp_path):
    with ignoring():
        fits = saved.fits()
    for layout, results in fits.items():
        results.save(tmp_path / layout)
    code = f"""
import json, sys
sys.path[:0] = {sys.path!r}
import mnpbridge as mnp, saved, test_storage
fits = {{name: mnp.load(f"{tmp_path}/{{name}}") for name in saved.NEW}}
found = [test_storage.outputs(fits[name], new) for name, new in saved.NEW.items()]
print(json.dumps(found))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == [
        list(outputs(fits[name], new)) for name, new in saved.NEW.items()
    ]


def test_estimated_structures_come_back_identical(tmp_path):
    with ignoring(UserWarning):
        fits = saved.structured_fits()
    for name, results in fits.items():
        results.save(tmp_path / name)
        expected = saved.structured_answers(name, results), results.summary().as_text()
        for other in (mnp.load(tmp_path / name), pickle.loads(pickle.dumps(results))):
            assert (saved.structured_answers(name, other), other.summary().as_text()) == expected
            assert other.model._spec.factors == results.model._spec.factors


@pytest.mark.parametrize(
    "name",
    ["known-laplace", "full-laplace", "diagonal-clustered", "diagonal-random"]
    + [f"factor-{method}" for method in ("laplace", "mcmc", "mle")],
)
@pytest.mark.parametrize("version", [3, 4, 5])
def test_files_of_estimated_structures_open_whole(name, version):
    path = saved.FOLDER / f"v{version}-{name}.mnp"
    expected = json.loads(path.with_suffix(".json").read_text())
    for found, before in zip(saved.structured_answers(name, mnp.load(path)), expected, strict=True):
        assert_allclose(found, before, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
@pytest.mark.parametrize("name", ["laplace", "mcmc", "mle", "clustered"])
def test_files_of_panels_open_whole(name, version):
    path = saved.FOLDER / f"v{version}-panel-{name}.mnp"
    expected = json.loads(path.with_suffix(".json").read_text())
    for found, before in zip(saved.mixed_answers(mnp.load(path)), expected, strict=True):
        # The persons' coefficients are simulated afresh.
        assert_allclose(found, before, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("layout", saved.NEW)
def test_files_of_every_version_open(layout, version):
    results = mnp.load(saved.FOLDER / f"v{version}-{layout}.mnp")
    expected = json.loads((saved.FOLDER / f"v{version}-{layout}.json").read_text())
    for name, values in saved.answers(results, layout).items():
        # PFM-B's effects are averages over fresh draws.
        assert_allclose(
            values, expected[name], atol=5e-3 if (layout, name) == ("formula", "margeff") else 1e-7
        )
    assert results.sample(3, seed=0).shape == (3, len(results.params))
    assert "Multinomial Probit" in results.summary().as_text()


def test_files_and_pickles_of_surveys_open_whole():
    for name, (results, table) in saved.survey_fits().items():
        paths = [saved.FOLDER / f"v{version}-survey-{name}.mnp" for version in (4, 5)]
        expected = json.loads(paths[0].with_suffix(".json").read_text())
        for other in (*map(mnp.load, paths), pickle.loads(pickle.dumps(results))):
            for found, before in zip(saved.survey_answers(other, table), expected, strict=True):
                assert_allclose(found, before, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", saved.LATER)
def test_files_of_rankings_and_paths_open_whole(name):
    path = saved.FOLDER / f"v5-{name}.mnp"
    expected = json.loads(path.with_suffix(".json").read_text())
    for found, before in zip(saved.later_answers(name, mnp.load(path)), expected, strict=True):
        assert_allclose(found, before, rtol=1e-6, atol=1e-6)


@pytest.fixture
def results():
    return mnp.MNProbit.from_formula("y ~ x", simulate.cases(60)).fit("ep")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=60, tz="Europe/Rome", name="when"),
        pd.period_range("2020", periods=60, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(30)], names=["group", None]),
    ],
    ids=["dates", "periods", "two levels"],
)
def test_the_index_and_wide_bases_survive(tmp_path, index):
    exog = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 70)), index)
    with ignoring():
        results = mnp.MNProbit(np.arange(60) % 2 == 0, exog).fit("ep")
        results.save(tmp_path / "fit")
        loaded = mnp.load(tmp_path / "fit")
        assert_frame_equal(loaded.predict(), results.predict(), check_freq=False)
    assert_frame_equal(loaded.summary_frame(), results.summary_frame())
    assert loaded.log_evidence == results.log_evidence


def test_the_callers_function_is_looked_up_at_loading(tmp_path):
    data, context = simulate.cases(60), {"bend": np.tanh, "knot": 0.5}
    results = mnp.MNProbit.from_formula("y ~ bend(x - knot)", data, context=context).fit("ep")
    results.save(tmp_path / "fit")
    assert_frame_equal(
        mnp.load(tmp_path / "fit", context={"bend": np.tanh}).predict(data), results.predict()
    )
    assert_frame_equal(mnp.load(tmp_path / "fit").predict(), results.predict())
    with pytest.raises(mnp.DataError, match="calls 'bend', which is not defined"):
        mnp.load(tmp_path / "fit").predict(data)
    with pytest.raises(mnp.DataError, match="no longer gives the terms"):
        mnp.load(tmp_path / "fit", context={"bend": np.sin}).predict(data)


def test_damaged_and_newer_files_are_refused(tmp_path, results):
    results.save(tmp_path / "fit")
    whole, other = (tmp_path / "fit").read_bytes(), tmp_path / "other"
    flipped = whole.replace(results._estimates.posterior.mean.tobytes(), bytes(32))
    for content in (b"", whole[: len(whole) // 2], whole[:-3], flipped, pickle.dumps(results)):
        other.write_bytes(content)
        with pytest.raises(mnp.DataError, match="truncated, damaged or not a saved fit"):
            mnp.load(other)
    with zipfile.ZipFile(other, "w") as file:
        file.writestr("fit.json", json.dumps({"format": "mnpbridge.results", "version": 6}))
    with pytest.raises(mnp.DataError, match="format version 6.*Upgrade"):
        mnp.load(other)


def test_a_failed_save_leaves_the_old_file(tmp_path, results, monkeypatch):
    results.save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()

    def disk_full(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        results.save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_every_member_of_every_posterior_is_saved(tmp_path, results):
    def kinds(parent):
        return [parent, *(kind for child in parent.__subclasses__() for kind in kinds(child))]

    parents = {Posterior, Gaussian, Mixed, WithErrors, OfPoints, OfPaths}
    parents |= {PointChains, PointLaplace, PointMaximum}
    assert set(kinds(Posterior)) - parents == set(document.KINDS.values())
    members = set(type(results._estimates.posterior).__dataclass_fields__)
    results.save(tmp_path / "fit")
    written = archive.read(tmp_path / "fit")["posterior"]
    assert members - {"problem", "key", "count"} == set(written)
    assert written["log_loo"].sum() == pytest.approx(results.loo().elpd, abs=0.1)
