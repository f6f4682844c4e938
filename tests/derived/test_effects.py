"""Effects, curves and intervals of predictions, against closed forms on straining inputs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import simulate
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from references import ignoring
from scipy import interpolate, special, stats
from simulate import CASES_120, quick_fit

import mnpbridge as mnp
from mnpbridge.derived import effects, probability_intervals, simulation_noise
from mnpbridge.derived.effects import averages

ROOT2 = np.sqrt(2)


def fit(formula, data, method="ep", **options):
    with ignoring():
        return mnp.MNProbit.from_formula(formula, data, **options).fit(method, seed=0)


def with_draws(results, count=200):
    """Gives the fit a short cloud of its own draws, so that the plain computation is quick."""
    estimates = results._estimates
    cloud = vars(estimates)["cloud"] = estimates.sample(count, np.random.default_rng(0))
    return cloud.beta


def assert_close(found, draws, share=1 / 3):
    """Within a share of the promise: 0.05 SD for means, 5% for SDs and 0.25 SD for the ends."""
    mean, sd, *ends = np.asarray(found).T
    spread = draws.std(axis=0, ddof=1)
    assert np.abs((mean - draws.mean(axis=0)) / spread).max() < 0.05 * share
    assert np.abs(sd / spread - 1).max() < 0.05 * share
    assert np.abs((ends - np.quantile(draws, [0.025, 0.975], axis=0)) / spread).max() < 0.25 * share


def density(x):
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def binary(index, rng):
    return (index + rng.normal(size=len(index)) > 0) * 1


@pytest.fixture
def sampling(monkeypatch):
    monkeypatch.setattr(effects, "_CLOUD_SECONDS", 0)


def strained(kind, count=6000):
    rng = np.random.default_rng(1)
    x = {"cauchy": rng.standard_cauchy(count), "lognormal": rng.lognormal(0, 2.5, count)}
    data = pd.DataFrame({"x": x.get(kind, rng.normal(size=count)), "z": rng.normal(size=count)})
    data["rare"] = np.arange(count) < 15
    data["w"] = np.ceil(rng.pareto(0.8, count)).clip(1, 5000) if kind == "weights" else 1
    slope = 0.03 if kind == "far" else 0.5
    data.loc[99, "x"] += 3000 * (kind == "far")
    index = slope * data["x"] + 0.5 * data["z"] * data["rare"] - 3.2 * (kind == "rare class")
    return data.assign(y=binary(index, rng), t=1.0 * data["rare"]).sort_values("y")


@pytest.mark.parametrize("kind", ["far", "cauchy", "lognormal", "weights", "rare class"])
def test_a_sample_of_the_cases_keeps_the_promise(kind, sampling):
    data = strained(kind)
    results = fit("y ~ x + rare + z:t", data, freq_weights="w")
    beta = pd.DataFrame(with_draws(results) / ROOT2, columns=results.params[1].index)
    a, b, c, d = (beta.iloc[:, [j]].to_numpy() for j in range(4))
    x, z, t, w = (data[name].to_numpy() for name in "xztw")
    common, w = a + b * x + d * z * t, w / w.sum()
    index = common + c * t
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-index / ROOT2)
    expected = {
        "dydx": [density(index) * b, density(index) * d * t],
        "dyex": [density(index) * b * x, density(index) * d * t * z],
        "eyex": [hazard * b * x, hazard * d * t * z],
    }
    for method, by_case in expected.items():
        link = special.log_ndtr if method == "eyex" else special.ndtr
        draws = np.column_stack([each @ w for each in (*by_case, link(common + c) - link(common))])
        found = results.get_margeff(method=method, variables=["x", "z", "rare"])
        assert "sample" in found.summary().as_text()
        assert_close(found.summary_frame().loc[1], draws)


def test_the_order_of_the_rows_does_not_choose_the_sample(sampling):
    data = strained("lognormal")
    first, second = (fit("y ~ x + z", each) for each in (data, data.sample(frac=1, random_state=0)))
    with_draws(first)
    vars(second._estimates)["cloud"] = first._estimates.cloud
    assert_allclose(*(each.get_margeff().summary_frame() for each in (first, second)), rtol=1e-6)


def test_the_number_of_threads_does_not_change_the_effects(sampling, monkeypatch):
    results, found = fit("y ~ np.log(x) + rare", strained("lognormal", 40_000)), []
    with_draws(results, 50)
    for threads in "13":
        monkeypatch.setenv("MNPBRIDGE_THREADS", threads)
        found.append(results.get_margeff().summary_frame())
    assert found[0].equals(found[1])


def test_a_sample_that_cannot_grow_enough_warns(sampling, monkeypatch):
    results = fit("y ~ x + z", strained("rare class").query("y == 0 or z > 1"))
    monkeypatch.setattr(averages, "_MOST_SECONDS", 0)
    monkeypatch.setattr(averages, "_MOST_CASES", 16)
    with pytest.warns(mnp.AccuracyWarning, match="rest on a sample"):
        results.get_margeff()


def independent_probabilities(utilities):
    """For independent errors; an alternative that is not on offer has the utility −1e9."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    gaps = utilities[..., :, None] - utilities[..., None, :]
    cdfs = special.ndtr(gaps[..., None] + nodes).prod(axis=-2) / special.ndtr(nodes)
    return cdfs @ weights / weights.sum()


def test_an_alternative_that_is_rarely_on_offer(sampling):
    data = simulate.offers(900)
    data = data[(data["mode"] != "train") | (data["id"] % 30 == 0)]
    data = data[data.groupby("id")["chosen"].transform("any")]
    with ignoring():
        results = mnp.MNProbit.from_long("chosen ~ price | 1 | time", data, "id", "mode").fit("ep")
    beta = pd.DataFrame(with_draws(results, 100), columns=results.params.index)
    price, time = (data.pivot(index="id", columns="mode", values=x) for x in ("price", "time"))
    slope = beta["(all)", "price"].to_numpy()[:, None, None]
    constants = beta.xs("Intercept", axis=1, level=1).reindex(columns=price.columns, fill_value=0)
    utilities = slope * price.to_numpy() + constants.to_numpy()[:, None]
    utilities += beta.xs("time", axis=1, level=1).to_numpy()[:, None] * time.to_numpy()
    up, down = (
        independent_probabilities(np.nan_to_num(utilities + [0, 0, h] * slope, nan=-1e9))
        for h in (1e-4, -1e-4)
    )
    found = results.get_margeff(variables=["price"]).summary_frame().xs("price[train]", level=1)
    assert_close(found, (up - down).mean(axis=1) / 2e-4)


def band(figure, line):
    """The grid, and the curve with its band."""
    grid, mean = figure.axes[0].lines[line].get_data()
    corners = pd.DataFrame(figure.axes[0].collections[line].get_paths()[0].vertices).groupby(0)[1]
    pyplot.close(figure)
    return grid, mean, corners.min().to_numpy(), corners.max().to_numpy()


def test_bands_see_the_few_cases_that_move():
    data = strained("weights", 3000)
    results = fit("y ~ x + z:t", data.assign(z=data["z"].clip(-2, 2) * np.where(data["t"], 1, 50)))
    a, b, d = (each[:, None] for each in with_draws(results).T / ROOT2)
    grid, mean, *ends = band(results.plot_effect("z"), 1)
    x, t = data["x"].to_numpy(), data["t"].to_numpy()
    draws = np.column_stack([special.ndtr(a + b * x + d * t * z).mean(axis=1) for z in grid])
    assert_close(np.column_stack([mean, draws.std(axis=0, ddof=1), *ends]), draws)


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_the_uncertainty_of_an_estimated_covariance_counts(method, monkeypatch):
    data = simulate.offers(400)
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price + time", data, "id", "mode", error_cov="full"
        )
        results = model.fit(method, seed=0, **({"draws": 200} if method == "mcmc" else {}))
    monkeypatch.setattr(effects, "_CLOUD_SECONDS", 0)
    found = results.get_margeff().summary_frame()
    monkeypatch.setattr(averages, "_MOST_GRADIENT_CELLS", 0)  # Every value is run on every case.
    plain = results.get_margeff().summary_frame()
    tolerance = 0.02 if method == "mcmc" else 1e-5
    assert (
        (found - plain)
        .abs()
        .div(plain["sd"], axis=0)
        .max()
        .lt([tolerance] * 2 + [5 * tolerance] * 2)
        .all()
    )


LOADINGS = np.array([0.0, 0.9, -0.6, 1.2, 0.4, -1.0])


def factor_probabilities(utilities):
    """For errors that are independent given one factor with `LOADINGS`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    shifted = utilities[..., None, :] + nodes[:, None] * LOADINGS
    gaps = shifted[..., :, None] - shifted[..., None, :]
    cdfs = special.ndtr(gaps[..., None] + nodes).prod(axis=-2) / special.ndtr(nodes)
    return weights @ (cdfs @ weights) / weights.sum() ** 2


def simulated_fit(cases, method):
    grid = np.array([-1.0, 0.0, 1.0])
    counts = (cases / 3 * factor_probabilities(np.outer(grid, np.linspace(0, 1, 6)))).round()
    data = pd.DataFrame({"x": grid.repeat(6), "y": [*range(6)] * 3, "w": counts.ravel()})
    cov = np.eye(6) + np.outer(LOADINGS, LOADINGS)
    return mnp.MNProbit.from_formula("y ~ x", data, freq_weights="w", error_cov=cov).fit(
        method, tol=0.3
    )


def six_classes(beta, x):
    return factor_probabilities(np.insert(beta[:, ::2] + x * beta[:, 1::2], 0, 0.0, axis=1))


@pytest.mark.parametrize("cases", [300, 1_000_000])
def test_simulation_noise_does_not_pass_for_uncertainty(cases):
    results = simulated_fit(cases, "ep")
    beta = with_draws(results, 120)
    up, down = six_classes(beta, 0.5 + 1e-5), six_classes(beta, 0.5 - 1e-5)
    assert_close(results.get_margeff({"x": 0.5}).summary_frame(), (up - down) / 2e-5, 0.5)
    elasticities = results.get_margeff({"x": 0.5}, "eyex").summary_frame()
    assert_close(elasticities, 0.5 * np.log(up / down) / 2e-5, 0.5)
    frame = results.get_prediction({"x": [0.5]}).summary_frame().iloc[0].unstack(0)
    assert_close(np.column_stack([up.mean(axis=0), frame[["sd", "lower", "upper"]]]), up, 0.5)
    centre = results.params.to_numpy()
    shifts = np.linalg.cholesky(results.cov_params()).T * np.sqrt(len(centre))
    mean = six_classes(centre + np.vstack([shifts, -shifts]), 0.5).mean(axis=0)
    assert (np.abs(frame["mean"] - mean) < 0.025 * frame["sd"]).all()


def test_noise_that_cannot_be_quietened_warns(monkeypatch):
    results = simulated_fit(1_000_000, "ep")
    with_draws(results, 50)
    monkeypatch.setattr(simulation_noise, "POINTS", (2,))
    monkeypatch.setattr(simulation_noise, "_FURTHEST", 0)
    with pytest.warns(mnp.AccuracyWarning, match="noise is up to"):
        results.get_margeff({"x": 0})
    with pytest.warns(mnp.AccuracyWarning, match="noise is up to"):
        results.get_prediction({"x": [0]}).summary_frame()


def test_the_delta_method_with_simulated_probabilities():
    results = simulated_fit(1_000_000, "mle")
    centre, shifts = results.params.to_numpy(), np.linalg.cholesky(results.cov_params()).T
    up, down = (stats.norm.ppf(six_classes(centre + h * shifts, 0.0)) for h in (1, -1))
    index, se = (
        stats.norm.ppf(six_classes(centre[None], 0.0)[0]),
        np.linalg.norm(up - down, axis=0) / 2,
    )
    frame = results.get_prediction({"x": [0]}).summary_frame().iloc[0]
    for name, side in (("lower", -1.96), ("upper", 1.96)):
        assert_allclose((stats.norm.ppf(frame[name]) - index) / se, side, atol=0.04)


def skewed(rng, count):
    return np.where(rng.random(count) < 0.1, 0, rng.lognormal(11, 1.3, count))


VALUES = {
    "zeros": skewed,
    "wide": lambda rng, count: rng.lognormal(0, 4, count),
    "signed": lambda rng, count: rng.choice([-1, 1], count) * rng.lognormal(0, 2, count),
    "whole": lambda rng, count: rng.integers(0, 9, count) * 1.0,
    "offset": lambda rng, count: 1e9 + rng.normal(size=count),
    "years": lambda rng, count: 2e4 + rng.normal(size=count),
    "tiny": lambda rng, count: 1e-9 * rng.random(count),
}


@pytest.mark.parametrize(
    ("values", "terms", "slopes"),
    [
        ("zeros", "np.log1p(x)", lambda x: [1 / (1 + x)]),
        ("zeros", "np.log(x + 0.001)", lambda x: [1 / (0.001 + x)]),
        ("zeros", "np.arcsinh(x - 5e4)", lambda x: [1 / np.hypot(1, x - 5e4)]),
        ("zeros", "np.tanh(x) + x", lambda x: [1 - np.tanh(x) ** 2, 1]),
        ("zeros", "I(x > 0) + np.log1p(x)", lambda x: [0, 1 / (1 + x)]),
        ("wide", "np.log(x)", lambda x: [1 / x]),
        ("wide", "np.sqrt(x) + center(x)", lambda x: [0.5 / np.sqrt(x), 1]),
        ("signed", "I(1 / x)", lambda x: [-1 / x**2]),
        ("whole", "I(x**1.5) + I(x**2)", lambda x: [1.5 * np.sqrt(x), 2 * x]),
        ("whole", "I(x * (x >= 4)) + I(x == 2)", lambda x: [x >= 4, 0]),
        ("whole", "np.abs(x - 3)", lambda x: [np.sign(x - 3)]),
        ("offset", "I((x - 1e9)**2) + np.sin(x)", lambda x: [2 * (x - 1e9), np.cos(x)]),
        ("years", "x + I(x**2)", lambda x: [1, 2 * x]),
        ("tiny", "np.log(x) + I(x**2)", lambda x: [1 / x, 2 * x]),
    ],
)
def test_derivatives_of_awkward_terms(values, terms, slopes):
    rng = np.random.default_rng(0)
    x = VALUES[values](rng, 300)
    results = fit(f"y ~ {terms}", {"x": x, "y": binary(stats.rankdata(x) / 200 - 0.8, rng)})
    beta = with_draws(results, 20) / ROOT2
    index = beta @ results._estimates.spec.data.design.case.T
    moved = sum(beta[:, [j + 1]] * each for j, each in enumerate(slopes(x)))
    for method, unit in (("dydx", 1), ("dyex", x)):
        expected = (density(index) * moved * unit).mean(axis=1)
        found = results.get_margeff(method=method).margeff[1, "x"]
        assert found == pytest.approx(expected.mean(), abs=1e-4 * expected.std())


def test_a_spline_on_a_skewed_range():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 4, 300)
    inner = np.quantile(x, [0.1, 0.3, 0.6, 0.9]).tolist()
    data = {"x": x, "y": binary(np.log(x) / 5, rng)}
    results = fit("y ~ bs(x, knots=inner)", data, context={"inner": inner})
    beta, knots = with_draws(results, 20) / ROOT2, [x.min()] * 4 + inner + [x.max()] * 4
    spline = interpolate.BSpline(knots, np.vstack([0 * beta[:, 0], beta[:, 1:].T]), 3)
    expected = (density(beta[:, 0] + spline(x)) * spline(x, 1)).mean()
    assert results.get_margeff().margeff[1, "x"] == pytest.approx(expected, rel=1e-5)


def test_a_function_in_single_precision():
    data = simulate.cases(200).assign(y=lambda d: 1 * (d["y"] == "car"), x=lambda d: d["x"] + 4)
    exact = fit("y ~ np.log(x)", data, "mle")
    rough = fit("y ~ log32(x)", data, "mle", context={"log32": lambda x: np.log(np.float32(x))})
    assert_allclose(rough.get_margeff().margeff, exact.get_margeff().margeff, rtol=1e-3)


def test_a_root_has_an_elasticity_at_zero_but_no_derivative():
    rng = np.random.default_rng(0)
    x, z = skewed(rng, 300), rng.normal(size=300)
    results = fit(
        "y ~ np.sqrt(x) + z", {"x": x, "z": z, "y": binary(np.sqrt(x) / 300 - 1, rng)}, "mle"
    )
    with pytest.warns(mnp.AccuracyWarning, match="derivative in 'x' is infinite"):
        found = results.get_margeff()
    assert found.margeff[1].isna().tolist() == [True, False] and "x" in found.summary().as_text()
    a, b, c = results.params / ROOT2
    expected = (density(a + b * np.sqrt(x) + c * z) * b * np.sqrt(x) / 2).mean()
    assert results.get_margeff(method="dyex").margeff[1, "x"] == pytest.approx(expected)


def test_a_bound_that_another_variable_sets():
    rng = np.random.default_rng(0)
    z, gap = rng.uniform(0, 100, 200), rng.lognormal(-2, 2, 200)
    results = fit(
        "y ~ np.log(x - z)", {"x": z + gap, "z": z, "y": binary(np.log(gap) / 3, rng)}, "mle"
    )
    a, b = results.params / ROOT2
    expected = (density(a + b * np.log(gap)) * b / gap).mean()
    assert_allclose(results.get_margeff().margeff[1], [expected, -expected], rtol=1e-5)


CASES = simulate.cases(120).assign(
    k=lambda d: d["g"].map({"north": 1, "south": 5, "west": 7}),
    b=lambda d: d["z"] > 5,
    o=lambda d: pd.Categorical(d["g"], ["west", "north", "south"], ordered=True),
)


@pytest.mark.parametrize(
    ("terms", "name", "reference"),
    [
        ("C(g, Treatment('south'))", "g", "south"),
        ("C(g, contr.treatment('west')) * x", "g", "west"),
        ("C(g, contr.treatment(base='west'))", "g", "west"),
        ("C(g, levels=['south', 'west', 'north'])", "g", "south"),
        ("C(g, contr.SAS)", "g", "west"),
        ("0 + C(g, Treatment('south'))", "g", "south"),
        ("x:C(g, Treatment('west'))", "g", "west"),
        ("C(g, contr.sum)", "g", "north"),
        ("C(g, contr.helmert)", "g", "north"),
        ("o", "o", "west"),
        ("C(o)", "o", "west"),
        ("C(k, Treatment(5))", "k", 5),
        ("C(b, Treatment(True))", "b", True),
    ],
)
def test_effects_start_from_the_reference_level(terms, name, reference):
    results = fit(f"y ~ {terms}", CASES, "mle")
    found = results.get_margeff(variables=[name])
    shares = {x: results.predict(CASES.assign(**{name: x}))["car"].mean() for x in set(CASES[name])}
    expected = {f"{name}[{x}]": shares[x] - shares[reference] for x in shares if x != reference}
    assert found.margeff["car"].to_dict() == pytest.approx(expected)
    assert f"{name} = {reference!r}" in found.summary().as_text()


def test_the_reference_level_of_an_attribute():
    data = simulate.thinned(simulate.offers())
    formula = "chosen ~ price + C(wifi, Treatment('yes'))"
    results = mnp.MNProbit.from_long(formula, data, "id", "mode").fit("mle")
    no, yes = (
        results.predict(data.assign(wifi=data["wifi"].mask(data["mode"] == "car", level))).mean()
        for level in ("no", "yes")
    )
    assert_allclose(results.get_margeff().margeff.xs("wifi[no][car]", level=1), no - yes)


def test_two_classes_have_the_intervals_of_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = binary(0.1 * x - 1, rng)
    x[np.flatnonzero(y == 0)[0]] = -2000  # Its probability underflows, though its interval is wide.
    ours = fit("y ~ x", {"x": x, "y": y}, "mle")
    theirs = sm.Probit(y, sm.add_constant(x)).fit(disp=0)
    grid, _, *ends = band(ours.plot_effect("x"), 1)
    expected = theirs.get_prediction(sm.add_constant(grid), which="linear").conf_int()
    assert_allclose(np.transpose(ends), special.ndtr(expected), rtol=0.01, atol=1e-300)
    new = np.array([-2000, -30, -2.5, 0, 4, 90])
    expected = theirs.get_prediction(sm.add_constant(new), which="linear").conf_int(alpha=0.1)
    found = ours.get_prediction({"x": new}).summary_frame(0.1).swaplevel(axis=1)
    assert_allclose(found[1][["lower", "upper"]], special.ndtr(expected), rtol=1e-3, atol=1e-300)
    assert_allclose(found[0][["upper", "lower"]], special.ndtr(-expected), rtol=1e-3, atol=1e-300)
    assert_allclose(found[0]["sd"][2:5], theirs.get_prediction(sm.add_constant(new)).se[2:5], 1e-4)


def test_intervals_for_small_probabilities_cover_with_choice_sets():
    data = simulate.thinned(simulate.offers(150, modes=list("abcd")))
    results = mnp.MNProbit.from_long("chosen ~ price + time", data, "id", "mode").fit("mle")
    new = pd.DataFrame(
        {"id": [1, 1, 1, 2], "mode": list("abcd"), "price": [1, 2, 4.5, 1], "time": 2}
    )
    truth, estimates = results.predict(new).iloc[0], results._estimates
    assert truth["c"] < 0.01
    # Estimates from their sampling distribution stand in for fits to new data.
    posterior, design = estimates.posterior, estimates.spec.data.new_cases(new).design
    means = np.random.default_rng(0).multivariate_normal(posterior.mean, posterior.cov, 300)
    moved = (replace(estimates, posterior=replace(posterior, mean=mean)) for mean in means)
    ends = np.array(
        [probability_intervals.of_probabilities(each, design, 0.05)[0, 2:] for each in moved]
    )
    hits = (ends[:, 0] <= truth.to_numpy()) & (truth.to_numpy() <= ends[:, 1])
    assert np.abs(hits.mean(axis=0)[:3] - 0.95).max() < 3 * np.sqrt(0.95 * 0.05 / 300)
    frame = results.get_prediction(new).summary_frame()
    assert frame.xs("d", axis=1, level=1).to_numpy().tolist() == [[0, 0, 0, 0], [1, 0, 1, 1]]


def far_cases(draws=4000):
    """A Gaussian fit, new cases far out, and their indices' means and SDs."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 15))).add_prefix("x")
    new = 2.5 * data
    data["y"] = 1 * (0.6 * data["x0"] + rng.normal(size=400) > 0.7)
    with ignoring():
        results = mnp.MNProbit.from_formula("y ~ .", data).fit("ep", draws=draws)
    terms = sm.add_constant(new).to_numpy() / ROOT2
    sd = np.sqrt((terms @ results.cov_params().to_numpy() * terms).sum(axis=1))
    return results, new, terms @ results.params.to_numpy(), sd


def test_long_tailed_probabilities_have_the_intervals_of_the_closed_form():
    results, new, centre, sd = far_cases()
    frame = results.get_prediction(new).summary_frame().xs(1, axis=1, level="alternative")
    values = special.ndtr(centre + sd * special.ndtri((np.arange(5000)[:, None] + 0.5) / 5000))
    ends = special.ndtr(centre + sd * special.ndtri([[0.025], [0.975]])).T
    inside, spread = frame["mean"].between(0.01, 0.99).to_numpy(), values.std(axis=0)
    assert_allclose(frame["sd"][inside], spread[inside], rtol=0.05)
    errors = (frame[["lower", "upper"]].to_numpy() - ends) / spread[:, None]
    assert np.abs(errors[inside]).max() < 0.2


def test_more_draws_reach_the_effects_of_a_gaussian_fit():
    assert [len(far_cases(draws)[0]._estimates.cloud) for draws in (4000, 20_000)] == [2000, 10_000]


@pytest.mark.parametrize("method", ["pfm", "ep", "mcmc", "mle"])
def test_effects_are_differences_of_predictions(method):
    results = quick_fit("y ~ x + I(x**2) + np.log(z) + g + x:np.log(z)", method)
    found = results.get_margeff().margeff.unstack("alternative")
    assert set(found.index) == {"x", "z", "g[south]", "g[west]"}
    for name in ("x", "z"):
        up, down = (
            results.predict(CASES_120.assign(**{name: CASES_120[name] + h})).mean()
            for h in (1e-5, -1e-5)
        )
        assert_allclose(
            found.loc[name], (up - down) / 2e-5, atol=3e-4 if method in ("ep", "pfm") else 1e-7
        )
    west, north = (results.predict(CASES_120.assign(g=level)).mean() for level in ("west", "north"))
    assert_allclose(found.loc["g[west]"], west - north, atol=5e-4)
    assert_allclose(found.sum(axis=1), 0, atol=1e-10)


@pytest.mark.parametrize("modes", [simulate.MODES, list("abcde")])
@pytest.mark.parametrize("method", ["exact", "mle"])
def test_own_and_cross_effects(modes, method):
    data = simulate.thinned(simulate.offers(40, modes=modes))
    with ignoring():
        model = mnp.MNProbit.from_long("chosen ~ I(price / income) + wifi | 0", data, "id", "mode")
        results = model.fit(method, seed=0, draws=200)
    found, moved = results.get_margeff().margeff.unstack("alternative"), data["mode"] == modes[1]

    def shares(**columns):
        return results.predict(data.assign(**columns))

    up, down = (shares(price=data["price"] * (1 + h * moved)) for h in (1e-5, -1e-5))
    elasticities = results.get_margeff(method="eyex").margeff.unstack("alternative")
    if method == "mle":  # A posterior mean of elasticities is not the elasticity of a mean.
        assert_allclose(
            elasticities.loc[f"price[{modes[1]}]"], (np.log(up / down) / 2e-5).mean(), atol=1e-6
        )
    up, down = (shares(income=data["income"] + h).mean() for h in (1e-5, -1e-5))
    assert_allclose(found.loc["income"], (up - down) / 2e-5, atol=1e-7)
    yes, no = (shares(wifi=data["wifi"].mask(moved, level)).mean() for level in ("yes", "no"))
    assert_allclose(found.loc[f"wifi[yes][{modes[1]}]"], yes - no, atol=1e-9)
    assert_allclose(found.sum(axis=1), 0, atol=1e-10)


def test_effects_at_given_values_and_at_the_mean():
    results = quick_fit("y ~ x + z + g", "mle")
    for at, data in (
        ({"x": 1, "g": "west"}, CASES_120.assign(x=1, g="west")),
        ("mean", CASES_120.assign(**CASES_120[["x", "z"]].mean())),
    ):
        up, down = (results.predict(data.assign(z=data["z"] + h)).mean() for h in (1e-5, -1e-5))
        assert_allclose(
            results.get_margeff(at, variables=["z"]).margeff, (up - down) / 2e-5, atol=1e-8
        )
    with pytest.raises(mnp.DataError, match="no variable 'xx'"):
        results.get_margeff({"xx": 1})


def test_a_step_has_no_derivative():
    with pytest.warns(mnp.DataWarning, match="derivative in 'z' is zero"):
        assert (quick_fit("y ~ I(z > 5)").get_margeff().margeff == 0).all()


@pytest.mark.long
def test_effects_on_a_subsample_are_close_to_those_on_all(monkeypatch):
    results = quick_fit("y ~ x + g", data=simulate.cases(1500))
    whole = results.get_margeff().summary_frame()
    monkeypatch.setattr(effects, "_CLOUD_SECONDS", 0)
    part = results.get_margeff().summary_frame()
    assert ((part["mean"] - whole["mean"]).abs() < 0.02 * whole["sd"]).all()
    assert_allclose(part["sd"], whole["sd"], rtol=0.08)
