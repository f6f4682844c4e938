from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp
from mnpbridge.display import error_covariance
from mnpbridge.posteriors.draws import JointChains
from mnpbridge.posteriors.estimates import JointEstimates
from mnpbridge.posteriors.parameter_cloud import FactorCloud


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def made_up(classes, factors=1, as_factors=False, draws=200):
    """Chains in which class i's own SD is about 1 + i/10, and the base is the second class."""
    rng, labels = np.random.default_rng(0), [f"a{i:02}" for i in range(classes)]
    case, place = np.divmod(np.arange(classes**2), classes)
    table = pd.DataFrame({"id": case, "alt": np.tile(labels, classes), "chosen": case == place})
    table[["price", "time"]] = rng.normal(size=(len(table), 2))
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price + time", table, "id", "alt", base="a01", error_cov="full"
        )
    parts = np.column_stack([1 + np.arange(classes) / 10, rng.normal(size=(classes, factors))])
    parts = parts[[0, *range(2, classes), 1]] + rng.normal(0, 0.01, (draws, *parts.shape))
    parts[:, :, 1:] -= parts[:, :, 1:].mean(axis=1, keepdims=True)
    roots = np.concatenate([parts[:, :, :1] * np.eye(classes), parts[:, :, 1:]], axis=2)
    roots, problem = roots[:, :-1] - roots[:, -1:], model._spec.problem
    theta, covs = rng.normal(0, 0.01, (draws, problem.size)), roots @ roots.swapaxes(1, 2)
    posterior = JointChains.of(problem, "mcmc", theta, chains=2, error_covs=covs)
    estimates = JointEstimates(model._spec, posterior)
    if as_factors:
        beta = estimates.summary_cloud.beta
        vars(estimates)["summary_cloud"] = FactorCloud(beta, covs, parts=parts)
    results = mnp.MNProbitResults(model, estimates, "python")
    vars(results)["llf"] = 0.0
    return results


def rows(summary):
    return [row[0] for table in summary.tables[1:] for row in table.rows[1:]]


def traced(results, **options):
    return [panel.get_ylabel() for panel in results.plot_trace(**options).axes]


def test_the_frame_does_not_depend_on_its_blocks(monkeypatch):
    results = made_up(5).rescale("a02", 1.0)
    whole, covs = results.error_cov_frame(), results._estimates.summary_cloud.error_covs
    expected = covs[:, 0, 2] / np.sqrt(covs[:, 0, 0] * covs[:, 2, 2])
    assert whole.loc["corr(a00, a03)", "mean"] == pytest.approx(expected.mean())
    assert whole.loc["var(a02)"].isna().sum() == 7 and whole.isna().to_numpy().sum() == 7
    monkeypatch.setattr(error_covariance, "_BLOCK_CELLS", 600)
    pd.testing.assert_frame_equal(results.error_cov_frame(), whole)


def test_many_alternatives_get_a_table_a_term_and_the_telling_correlations():
    results = made_up(20)
    summary, whole = results.summary(), results.error_cov_frame()
    headings = [table.rows[0][0] for table in summary.tables[1:]]
    assert headings == ["Intercept", "(all)", "Error covariance"]
    telling = (whole["mean"].filter(like="corr") - 0.5).abs().nlargest(30).index
    assert set(telling) < set(rows(summary)) and len(rows(summary)) == 21 + 60
    assert "361 rows" in summary.notes[-1] and "error_cov_frame()" in summary.notes[-1]
    assert rows(results.summary(max_rows=361))[21:] == list(whole.index)
    assert {"price", "time"} < set(rows(results.summary(max_rows=8)))


@pytest.mark.parametrize("as_factors", [False, True])
@pytest.mark.parametrize("max_rows", [1, 5, 20])
def test_max_rows_bounds_the_coefficients_and_the_covariance(as_factors, max_rows):
    summary = made_up(20, 2, as_factors).summary(max_rows=max_rows)
    assert len(rows(summary)) == 2 * max(max_rows // 2, 1)
    assert sum("them all" in note for note in summary.notes) == 2


@pytest.mark.parametrize(("factors", "name"), enumerate(["diagonal", "1 factor", "2 factors"]))
def test_factors_are_shown_by_alternative(factors, name):
    results = made_up(6, factors, as_factors=True)
    frame, summary = results.error_factor_frame(), results.summary()
    means = frame["mean"].unstack()
    assert_allclose(means.pop("sd"), 1 + np.arange(6) / 10, atol=0.005)
    assert list(means) == ["loading1", "loading2"][:factors]
    assert ((frame["lower"] < frame["mean"]) & (frame["mean"] < frame["upper"])).all()
    assert ["Errors:", name] in [row[:2] for row in summary.tables[0].rows]
    assert summary.tables[-1 - factors].rows[0][0] == "Own error SD"
    assert {x.split("(")[0] for x in traced(results)[4:]} <= set(frame.index.unique("term"))


def test_factors_by_the_delta_method():
    results = made_up(4, as_factors=True)
    cloud, centre = results._estimates.summary_cloud, np.array([[0.1, 0.0]] * 4)
    parts = centre + 1e-5 * np.array([0, 1, -1])[:, None, None] * [0.2, 0.0]
    estimates = JointEstimates(results.model._spec, simulate.MODEL.fit("mle")._estimates.posterior)
    vars(estimates)["summary_cloud"] = replace(cloud.take(slice(3)), parts=parts, step=1e-5)
    frame = error_covariance.factor_frame(estimates, 0.05)
    assert_allclose(frame.loc["a00"].loc["sd"], [0.1, 0.2, 0.0, 0.492], atol=1e-3)
    assert frame.loc["a00"].loc["loading1"].isna().sum() == 3


def test_other_fits_have_no_factors():
    for results in (made_up(3), simulate.MODEL.fit("ep")):
        with pytest.raises(ValueError, match="error_cov='diagonal'"):
            results.error_factor_frame()


def test_the_heat_map_of_a_known_covariance_is_free_of_the_base():
    data = simulate.CASES_120.assign(y=simulate.CASES_120["y"].replace({"bus": r"$\bus$"}))
    sigma, centring = np.array([[1, 0.6, 0], [0.6, 2, 0.1], [0, 0.1, 1]]), np.eye(3) - 1 / 3
    cov = centring @ sigma @ centring
    for base in ("car", "train"):
        results = mnp.MNProbit.from_formula("y ~ x", data, base=base, error_cov=sigma).fit("ep")
        panel = results.plot_error_corr().axes[0]
        assert_allclose(panel.images[0].get_array(), cov / np.sqrt(np.outer(*[np.diag(cov)] * 2)))
    panel.figure.canvas.draw()
    assert [x.get_text() for x in panel.get_yticklabels()] == [r"\$\bus\$", "car", "train"]
    assert len(panel.texts) == 9 and panel.images[0].get_clim() == (-1, 1)
    with pytest.raises(ValueError, match="differenced"):
        results.plot_error_corr(differenced="yes")


def test_the_differenced_heat_map_agrees_with_the_frame():
    results, (_, ax) = made_up(20), pyplot.subplots()
    assert results.plot_error_corr(differenced=True, ax=ax) is ax.figure and not ax.texts
    expected = results.error_cov_frame()["mean"].filter(like="corr")
    assert_allclose(ax.images[0].get_array()[np.triu_indices(19, 1)], expected)


def test_traces_find_the_correlation_whose_chains_disagree():
    results = made_up(20)
    covs = results._estimates.summary_cloud.error_covs
    covs[100:, 3, 7] += 0.5
    assert "corr(a04, a08)" in traced(results)[4:]
    assert traced(results, ax=pyplot.subplots()[1]) == ["corr(a04, a08)"]


def test_traces_without_chains_skip_what_is_fixed():
    drawn = made_up(4).rescale("a00", 1.0)
    estimates = JointEstimates(drawn.model._spec, simulate.MODEL.fit("ep")._estimates.posterior)
    vars(estimates)["summary_cloud"] = drawn._estimates.summary_cloud
    names = traced(mnp.MNProbitResults(drawn.model, estimates, "python"))
    assert names[4:] == ["var(a02)", "var(a03)", "corr(a00, a02)", "corr(a00, a03)"]
