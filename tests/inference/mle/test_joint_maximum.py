"""Maximum likelihood with an estimated Ω: its search, its refusals and its draws."""

import functools

import numpy as np
import pandas as pd
import pytest
import references
from numpy.testing import assert_allclose
from scipy import optimize

import mnpbridge as mnp
from mnpbridge.inference.mle import joint_maximum
from mnpbridge.inference.mle.joint_likelihood import JointLikelihood


def factor_model(classes, count, floor, seed):
    """The errors' differences have a singular covariance, but for `floor`."""
    rng, names = np.random.default_rng(seed), list("abcdef")[:classes]
    loadings = rng.normal(size=(classes, classes - 2))
    cost, time = rng.uniform(10, 90, (count, classes)), rng.uniform(30, 200, (count, classes))
    errors = rng.normal(size=(count, classes - 2)) @ loadings.T
    errors += np.sqrt(floor) * rng.normal(size=(count, classes))
    columns = [f"{variable}.{name}" for variable in ("cost", "time") for name in names]
    data = pd.DataFrame(np.hstack([cost, time]), columns=columns)
    data["y"] = np.array(names)[(errors - 0.02 * cost - 0.01 * time).argmax(axis=1)]
    with references.ignoring(mnp.DataWarning):
        return mnp.MNProbit.from_wide("y ~ cost + time", data, error_cov="full")


@pytest.fixture
def passes(monkeypatch):
    """The log likelihood at each pass over the cases."""
    values, evaluate = [], JointLikelihood.evaluate

    def counted(self, point):
        found = evaluate(self, point)
        values.append(found.value)
        return found

    monkeypatch.setattr(JointLikelihood, "evaluate", counted)
    return values


@functools.cache
def near_the_edge():
    """A true maximum whose smallest eigenvalue is well within a standard error of zero."""
    return factor_model(4, 1000, 0.01, 13).fit("mle")


@pytest.mark.parametrize(
    ("classes", "seed", "most"), [(3, 2, 30), (4, 0, 30), (5, 1, 60), (6, 1, 120)]
)
@pytest.mark.long
def test_a_singular_maximum_is_refused_in_few_passes(passes, classes, seed, most):
    with pytest.raises(mnp.DataError, match="covariance becomes singular. Use method='mcmc'"):
        factor_model(classes, 400, 1e-4, seed).fit("mle")
    assert len(passes) < most


@pytest.mark.parametrize(
    ("name", "formula", "case", "alt"),
    [
        ("canada.csv", "choice ~ cost + freq + ovt + ivt | income", "case", "alt"),
        ("yogurt.csv", "choice ~ price + feat", "obsID", "brand"),
    ],
)
def test_real_data_without_a_regular_maximum(passes, name, formula, case, alt):
    with references.ignoring(mnp.DataWarning):
        model = mnp.MNProbit.from_long(
            formula, references.dataset(name), case, alt, error_cov="full"
        )
    with pytest.raises(mnp.DataError, match="singular"):
        model.fit("mle")
    assert len(passes) < 60


@pytest.mark.parametrize("classes", [3, 4, 5, 6])
def test_an_unidentified_covariance_is_refused(classes):
    y = np.repeat(np.arange(classes), 10 + 7 * np.arange(classes))
    with pytest.warns(mnp.DataWarning, match="barely identified"):
        model = mnp.MNProbit(y, np.ones((len(y), 1)), error_cov="full")
    with pytest.raises(mnp.DataError, match="it is flat there"):
        model.fit("mle")


def independent_errors(classes, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(600, classes))
    data = pd.DataFrame(np.argwhere(np.ones_like(x)), columns=["id", "alt"])
    return data.assign(x=x.ravel(), utility=(x + rng.normal(size=x.shape)).ravel())


def full_model(formula, data):
    data = data.assign(y=data["utility"] == data.groupby("id")["utility"].transform("max"))
    return mnp.MNProbit.from_long(formula, data, "id", "alt", error_cov="full")


@pytest.mark.parametrize("seed", range(10))
def test_a_ridge_is_refused_whatever_the_rounding(seed):
    """Two kinds of case have four free shares, for five parameters."""
    data = independent_errors(3, seed)
    data["sale"] = 1.0 * ((data["alt"] == 0) & (data["x"] > 0))
    with pytest.raises(mnp.DataError, match="it is flat there"):
        full_model("y ~ sale", data).fit("mle")


@pytest.mark.parametrize("classes", [3, 6])
def test_alternatives_that_never_meet_are_refused_by_name(classes):
    data = independent_errors(classes, 0)
    with pytest.raises(mnp.DataError, match=r"\(1, 2\) are never on offer together"):
        full_model("y ~ x", data[data["alt"] != 1 + data["id"] % 2]).fit("mle")


def test_a_term_that_one_case_holds_at_its_peak_is_no_ridge():
    data = independent_errors(3, 0).assign(once=0.0)
    data.loc[data["utility"][:3].sort_values().index, "once"] = [-1.0, 1.0, 0.0]
    with references.ignoring(mnp.DataWarning):
        results = full_model("y ~ x + once", data).fit("mle")
    assert results.converged and results.bse["(all)", "once"] < 10


def test_a_maximum_near_the_edge_agrees_with_a_plain_search():
    results = near_the_edge().rescale("b", 1.0)
    assert results.converged and np.linalg.cond(results.error_cov) > 300
    size, lower = len(results.params), np.tril_indices(3)

    def cost(point):
        root = np.zeros((3, 3))
        root[lower] = [1.0, *point[size:]]
        return -results.model.loglike(point[:size], root @ root.T)

    start = np.r_[results.params, np.linalg.cholesky(results.error_cov)[lower][1:]]
    steps = np.diag(1e-3 * np.r_[results.bse, np.full(5, 0.1)])
    hessian = [
        [cost(start + a + b) - cost(start + a - b) - cost(start - a + b) + cost(start - a - b)
         for a in steps] for b in steps
    ]  # fmt: skip
    axes = np.linalg.cholesky(4 * np.linalg.inv(hessian)).T @ steps
    assert_allclose(results.bse, np.linalg.norm(axes, axis=0)[:size], rtol=2e-3)
    found = optimize.minimize(lambda white: cost(start + white @ axes), np.full(size + 5, 0.1))
    assert found.fun == pytest.approx(-results.llf, abs=1e-6)


def test_a_search_that_starts_on_the_edge_leaves_it(monkeypatch):
    expected, find = near_the_edge(), joint_maximum.Search.find

    def from_the_edge(self, start, tol, maxiter):
        edge = self._likelihood.unfolded(find(self, start, tol, maxiter).point, 0.0)
        return find(self, edge, tol, maxiter)

    monkeypatch.setattr(joint_maximum.Search, "find", from_the_edge)
    assert_allclose(expected.model.fit("mle").params, expected.params, rtol=1e-5)


def test_a_regular_maximum_takes_few_passes_under_a_bar(passes, capsys):
    assert references.model("travel_full").fit("mle", progress=True).converged
    assert len(passes) < 60
    assert "Maximum likelihood" in capsys.readouterr().err


def test_running_out_of_iterations_warns_and_does_not_refuse():
    with pytest.warns(Warning) as caught:
        assert not references.model("travel_full").fit("mle", maxiter=2).converged
    assert any("did not converge in 2 iterations" in str(each.message) for each in caught)


def test_an_uneven_gradient_casts_doubt_on_the_standard_errors(monkeypatch):
    rng, evaluate = np.random.default_rng(0), JointLikelihood.evaluate
    standard_axes = joint_maximum.Search._standard_axes

    def with_noise(self, point, axes):
        def noisy(likelihood, at):
            found = evaluate(likelihood, at)
            noise = np.linalg.solve(axes, 1e-4 * rng.normal(size=len(at)))
            return found._replace(gradient=found.gradient + noise)

        with monkeypatch.context() as patch:
            patch.setattr(JointLikelihood, "evaluate", noisy)
            return standard_axes(self, point, axes)

    monkeypatch.setattr(joint_maximum.Search, "_standard_axes", with_noise)
    with pytest.warns(mnp.AccuracyWarning, match="standard errors may be off"):
        references.model("travel_full").fit("mle")


@pytest.mark.parametrize("scale", [None, ("b", 1.0), ("d", 3.0)], ids=str)
def test_draws_are_normalised_covariances_with_the_reported_spread(tmp_path, scale):
    near_the_edge().save(tmp_path / "fit.mnp")
    results = mnp.load(tmp_path / "fit.mnp")
    results = results.rescale(*scale) if scale else results
    white = (results.sample(20_000, seed=1) - results.params) / results.bse
    assert white.mean().abs().max() < 4.5 / np.sqrt(20_000)
    assert_allclose(white.std(), 1, atol=4.5 / np.sqrt(40_000))

    draws = results.to_arviz().posterior["error_cov"].to_numpy().reshape(-1, 3, 3)
    assert np.linalg.eigvalsh(draws).min() > 0
    if scale:
        at = "bcd".index(scale[0])
        assert_allclose(draws[:, at, at], scale[1])
    else:
        assert_allclose(np.einsum("sii->s", np.linalg.solve(np.eye(3) + 1, draws)), 3)
    frame, (rows, columns) = results.error_cov_frame().iloc[:6], np.triu_indices(3, 1)
    entries = np.hstack([np.einsum("sii->si", draws), draws[:, rows, columns]])
    is_free = frame["sd"].notna().to_numpy()
    white = (entries[:, is_free] - frame["mean"][is_free].to_numpy()) / frame[
        "sd"
    ].dropna().to_numpy()
    assert np.abs(white.mean(axis=0)).max() < 0.15
    assert_allclose(white.std(axis=0), 1, atol=0.1)
    assert np.isfinite(results.wtp("cost").summary_frame()).all(axis=None)


def test_wide_steps_of_the_delta_method_stay_positive_definite():
    estimates = near_the_edge()._estimates
    found, basis = estimates.posterior, estimates.spec.basis
    straight = found.error_covs + found._shifts(5)[:, len(found.mean) :].reshape(-1, 3, 3)
    assert np.linalg.eigvalsh(straight).min() < 0
    assert np.linalg.eigvalsh(found._steps(basis, 5).error_covs).min() > 0


@pytest.mark.parametrize("variance", [1e-10, 1e10])
def test_the_scale_does_not_decide_which_entries_are_fixed(variance):
    unit, other = (near_the_edge().rescale("b", x).error_cov_frame() for x in (1.0, variance))
    assert list(other.index[other["sd"].isna()]) == ["var(b)"]
    assert_allclose(other.loc["var(c)"], variance * unit.loc["var(c)"], rtol=1e-5)
