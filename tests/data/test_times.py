import numpy as np
import pandas as pd
import pytest
import simulate
import walks
from numpy.testing import assert_allclose

import mnpbridge as mnp

DATA = walks.series(40, np.array([0, 1, 3, 10]))
DATES = pd.Timestamp("2024-02-27") + pd.to_timedelta(DATA["t"], "D")


@pytest.fixture(scope="module")
def results():
    return walks.model(DATA).fit("ep")


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.to_period("D"),
        DATES.dt.tz_localize("Asia/Tokyo").dt.as_unit("s"),
        DATES.astype("category"),
        pd.to_timedelta(DATA["t"], "D"),
        DATA["t"].astype("Int64") - 10**9,
        DATA["t"].astype("category"),
    ],
    ids=lambda times: str(times.dtype),
)
def test_dates_count_in_days_however_they_are_stored(times, results):
    data = DATA.assign(t=times)
    found = walks.model(data.set_index("t"), "y ~ .").fit("ep")
    assert_allclose(found.path(), results.path(), atol=1e-9)
    assert_allclose(found.predict(data), results.predict(), atol=1e-9)
    assert str(found.path().index[0][0]).startswith(str(times[DATA["t"] == 0].iloc[0]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(t=DATES.astype(str)), {}, r"\('t'\) must hold numbers or dates, not text"),
        (DATA.assign(t=DATA["t"] > 2), {}, "must hold numbers or dates"),
        (DATA.assign(t=DATA["t"].mask(DATA.index == 5)), {}, "is missing in the cases 5"),
        (DATA.assign(t=DATES.mask(DATA.index == 5)), {}, "is missing in the cases 5"),
        (DATA.assign(t=DATA["t"].replace(3, np.inf)), {}, "inf"),
        (DATA.assign(t=4), {}, "single time 4 .* two periods"),
        (DATA.assign(t=DATA["t"] * 100 + 17 * 10**17), {}, "too close for their size"),
        (DATA.assign(t=DATA["t"] * 1000 + 17 * 10**17), {}, "too close for their size"),
        (DATA.assign(t=DATES.min() + pd.to_timedelta(DATA["t"], "ns")), {}, "too close"),
        (DATA, {"time": "tt"}, "'tt'"),
        (DATA, {"time": None}, "dynamic= needs time="),
        (DATA, {"dynamic": None}, "time= needs dynamic="),
        (DATA, {"time": None, "dynamic": None}, "drift= needs time="),
        (DATA, {"dynamic": ["xx"]}, "dynamic names 'xx', which is no term"),
        (DATA, {"dynamic": []}, "dynamic must name terms"),
        (DATA, {"drift": -1}, "not negative"),
        (DATA, {"drift": np.nan}, "not negative"),
        (DATA, {"drift": {"x": 1}}, "no value for 'Intercept'"),
        (DATA, {"drift": {"x": 1, "Intercept": 1, "z": 1}}, "'z', which is not among"),
        (DATA, {"fixed": {"x": 1}}, "both in fixed= and in dynamic="),
        (DATA, {"random": "z"}, "cannot be combined with random="),
        (DATA, {"panel": DATA.index % 50}, "cannot be combined with panel="),
        (DATA, {"weights": DATA["x"] ** 2}, "cannot be combined with weights="),
        (DATA, {"error_cov": "full"}, "cannot be combined with an estimated error_cov"),
        (DATA, {"prior": "evidence"}, "cannot be combined with prior='evidence'"),
    ],
)
def test_bad_models_are_refused_by_name(data, options, message):
    with pytest.raises(mnp.DataError, match=message):
        walks.model(data, **options)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.model.fit("mle"), "'mle' cannot fit dynamic="),
        (lambda x: x.model.fit(cov_type="robust"), "dynamic= has no sandwich"),
        (lambda x: x.model.loglike(x.params), "each period has its own"),
        (lambda x: mnp.validate(x.model), "dynamic="),
        (lambda x: x.to_arviz(log_likelihood=True), "Use loo"),
        (lambda x: x.predict(DATA.drop(columns="t")), "each case needs its time"),
        (lambda x: x.predict(DATA.assign(t=-1)), "before the first period"),
        (lambda x: x.predict(DATA.assign(t=DATES)), "held numbers .* now holds dates"),
        (lambda x: walks.model(DATA, drift=None).fit("ep"), "'ep' needs a known drift"),
        (lambda x: walks.model(DATA, drift=None).posterior(), "only for a known drift"),
        (lambda x: mnp.MNProbit.from_formula("y ~ x", DATA).fit("ep").path(), "time= and dynamic="),
    ],
)
def test_what_cannot_work_is_refused_by_name(ask, message, results):
    with pytest.raises(ValueError, match=message):
        ask(results)


def test_a_case_has_one_time_and_a_new_one_without_any_stays_as_nan(results):
    with pytest.raises(mnp.DataError, match="'t' must be the same in all rows of a case"):
        simulate.from_long(simulate.offers(20).assign(t=range(60)), time="t", dynamic="price")
    predicted = results.predict(DATA[:3].assign(t=[1, np.nan, 20]))
    assert predicted.isna().all(axis=1).tolist() == [False, True, False]


def test_a_period_whose_cases_are_all_dropped_is_no_period():
    with pytest.warns(mnp.DataWarning, match="Dropped 40"):
        model = walks.model(DATA.assign(z=DATA["z"].mask(DATA["t"] == 1)))
    assert model.fit("ep").path().index.unique("time").tolist() == [0, 3, 10]
