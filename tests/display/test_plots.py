import numpy as np
import pytest
import simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose
from references import ignoring
from simulate import METHODS, quick_fit

import mnpbridge as mnp


@pytest.mark.parametrize("method", METHODS)
def test_figures(method):
    with ignoring():
        model = mnp.MNProbit.from_long(
            "chosen ~ price + wifi | income", simulate.offers(40), "id", "mode"
        )
        results = model.fit(method, seed=0, draws=400)
    _, ax = pyplot.subplots()
    assert results.plot_coefficients(ax=ax) is ax.figure
    assert_allclose(np.concatenate([line.get_xdata() for line in ax.lines[:3]]), results.params)
    own_price = results.plot_effect("price", alternative="car").axes[0].lines[1]
    assert own_price.get_label() == "car" and (np.diff(own_price.get_ydata()) < 0).all()
    figures = [results.plot_effect("wifi"), results.plot_effect("income")]
    figures += [] if method == "mle" else [results.plot_trace()]
    assert all(
        panel.get_xlabel() and panel.get_ylabel() for figure in figures for panel in figure.axes
    )
    pyplot.close("all")


def test_the_effect_curve_is_the_average_prediction():
    data = simulate.cases(1000)
    results = quick_fit("y ~ z + x + g", data=data)
    line = results.plot_effect("z").axes[0].lines[1]
    expected = results.predict(data.assign(z=line.get_xdata()[3]))["car"].mean()
    assert line.get_ydata()[3] == pytest.approx(expected, abs=0.003)
    pyplot.close("all")


def test_constants_do_not_dwarf_the_slopes():
    results = quick_fit("y ~ x + I(1000 * z)")
    panels = results.plot_coefficients().axes
    assert [[label.get_text() for label in ax.get_yticklabels()] for ax in panels] == [
        ["Intercept", "x"],
        ["I(1000 * z)"],
    ]
    ends = results.conf_int().loc["car", "I(1000 * z)"]
    assert ends["upper"] - ends["lower"] > 0.3 * np.ptp(panels[1].get_xlim())
    _, ax = pyplot.subplots()
    results.plot_coefficients(ax=ax)
    assert ax.get_xscale() == "symlog"
    pyplot.close("all")
