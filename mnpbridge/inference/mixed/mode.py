"""Where the search for the mode starts."""

from collections.abc import Callable

import numpy as np

from mnpbridge.inference import newton
from mnpbridge.inference.laplace import search
from mnpbridge.inference.laplace.search import Peak
from mnpbridge.inference.laplace.surface import Surface
from mnpbridge.inference.mixed.likelihood import Likelihood
from mnpbridge.inference.mixed.space import Space
from mnpbridge.problem.panel import Panel

# With over three times as many persons, these many find the start.
_PILOT_PERSONS = 1500
_FIRST_SD = 0.5


def rough_mode(
    panel: Panel, advance: Callable[[int], None], maxiter: int = 300
) -> tuple[Surface[Likelihood, Space], Peak]:
    """The posterior's mode, but for the noise of few draws."""
    space = Space.of(panel)
    if len(panel) > 3 * _PILOT_PERSONS:
        some = np.sort(np.random.default_rng(0).choice(len(panel), _PILOT_PERSONS, replace=False))
        point = rough_mode(panel.take(some), advance)[1].at.point
    else:
        point = np.zeros(space.size)
        point[: space.coefficients] = newton.maximise(panel.problem, 1.0, 1.0, 20).theta
        point[space.spreads] = np.log(np.minimum(_FIRST_SD, space.scales))
    surface = Surface(Likelihood(panel), space, advance)
    peak = search.follow(surface, point, maxiter)
    if len(panel) >= 5 * space.size:  # The scores then know the curvature better than BFGS does.
        peak = peak._replace(axes=surface.score_axes(peak.at))
    return surface, peak
