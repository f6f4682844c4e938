"""The moving coefficients through time."""

from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mnpbridge.core.errors import warn
from mnpbridge.core.types import Array
from mnpbridge.inference.dynamic import filtering
from mnpbridge.posteriors.estimates import MovingEstimates
from mnpbridge.posteriors.parameter_cloud import Spread, normal_spread


class Paths:
    """The filter is run once."""

    def __init__(self, estimates: MovingEstimates) -> None:
        self._estimates = estimates

    def frame(self, alpha: float, is_filtered: bool) -> pd.DataFrame:
        """A summary frame by (time, alternative, term)."""
        estimates, spec = self._estimates, self._estimates.spec
        if is_filtered:
            found = estimates.as_reported(normal_spread(*self._filtered, alpha))
        else:
            found = estimates.path(alpha)
        own, periods = (
            spec.data.coefficients.index[spec.moving.at].remove_unused_levels(),
            spec.data.periods,
        )
        assert periods is not None
        codes = [
            np.repeat(np.arange(len(periods)), len(own)),
            *(np.tile(x, len(periods)) for x in own.codes),
        ]
        index = pd.MultiIndex([periods, *own.levels], codes, names=["time", *own.names])  # type: ignore[arg-type]
        return pd.DataFrame(dict(zip(Spread._fields, map(np.ravel, found), strict=True)), index)

    @cached_property
    def _filtered(self) -> tuple[Array, Array]:
        posterior = self._estimates.posterior
        mean, sd, converged = filtering.moments(
            posterior.series, posterior.drift_draws.mean(axis=0)
        )
        if not converged:
            warn("EP did not converge in some periods of the filtered path.", ConvergenceWarning)
        return mean, sd
