"""What a fit reports, against draws from the exact posterior, allowing for Monte Carlo error."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from mnpbridge.core.types import Array
from mnpbridge.numerics import chains
from mnpbridge.validation.reported import furthest
from mnpbridge.validation.rows import Row, judged

#: The chance that correct code fails any of a section's tests.
LEVEL = 2e-5
#: What the manual allows an approximation, in SDs.
PROMISE = {"mean": 0.05, "sd": 0.05, "lower": 0.25, "upper": 0.25}
_ENDS = {"lower": 0.025, "upper": 0.975}
_KINDS = 6


@dataclass(frozen=True)
class Reference:
    """R's draws (N, k), in their order, of the coefficients `names`."""

    names: list[str]
    draws: Array

    @cached_property
    def sd(self) -> Array:
        """(k,)"""
        return self.draws.std(axis=0, ddof=1)

    @cached_property
    def effective_size(self) -> float:
        """The least, over the means and the variances."""
        return float(_effective(np.hstack([self._standard, self._standard**2])).min())

    @cached_property
    def _standard(self) -> Array:
        return (self.draws - self.draws.mean(axis=0)) / self.sd

    @cached_property
    def _level(self) -> float:
        return LEVEL / (_KINDS * len(self.names))

    def _noise(self, influence: Array, effective: float) -> Array:
        """The most that chance puts between two means of `influence`, R's and Python's.

        Student's t allows for the error of an effective size, which is that of a batch variance.
        """
        own = _effective(influence)
        bound = -special.stdtrit(np.minimum(own, effective) / 10, self._level / 2)
        return bound * influence.std(axis=0) * np.sqrt(1 / own + 1 / effective)

    def summaries(self, reported: dict[str, Array], effective: float, allow: bool) -> list[Row]:
        """Rows for the means, SDs and ends of 95% intervals, of `effective` independent draws.

        With `allow`, they may also be off by what the manual allows an approximation.
        """
        rows = []
        for kind, values in reported.items():
            if kind == "mean":
                python = furthest(values, r := self.draws.mean(axis=0))
                noise = self._noise(self._standard, effective)
            elif kind == "sd":
                python = furthest(values, r := self.sd)
                noise = self._noise(self._standard**2 / 2, effective)
                noise = np.where(python > r, np.expm1(noise), -np.expm1(-noise))
            else:
                python = furthest(values, r := np.quantile(self.draws, _ENDS[kind], axis=0))
                noise = self._noise_of_end(_ENDS[kind], python, r, effective)
            tolerance = noise + allow * PROMISE[kind]
            rows += self._rows(kind, self.names, python, r, (python - r) / self.sd, tolerance)
        return rows

    def _noise_of_end(self, level: float, python: Array, r: Array, effective: float) -> Array:
        """That of the quantile `r`, on Python's side of it, from the noise of its log odds."""
        odds = self._noise((self.draws < r) / (level * (1 - level)), effective)
        inner = special.expit(special.logit(level) + np.sign(0.5 - level))
        # A log-concave tail falls ever faster, so its pace further in bounds its pace further out.
        pace = np.abs(np.quantile(self.draws, inner, axis=0) - r)
        inward = special.expit(special.logit(level) + np.sign(0.5 - level) * odds)
        moved = np.array([np.quantile(x, p) for x, p in zip(self.draws.T, inward, strict=True)])
        is_inside = (python - r) * (0.5 - level) > 0
        return np.where(is_inside, np.abs(moved - r), pace * odds) / self.sd

    def distributions(self, draws: Array, effective: float) -> list[Row]:
        """Kolmogorov-Smirnov tests of Python's draws. The rows show the medians."""
        gaps = []
        for ours, theirs in zip(np.sort(draws.T), np.sort(self.draws.T), strict=True):
            pooled = np.concatenate([ours, theirs])
            shares = [np.searchsorted(x, pooled, "right") / len(x) for x in (ours, theirs)]
            gaps.append(np.abs(shares[0] - shares[1]).max())
        noise = special.kolmogi(self._level) * np.sqrt(1 / _effective(self.draws) + 1 / effective)
        medians = (np.median(x, axis=0) for x in (draws, self.draws))
        return self._rows("cdf", self.names, *medians, np.array(gaps), noise)

    def correlations(self, cov: Array, effective: float) -> list[Row]:
        """Of each coefficient with the next, which differ in Fisher's z."""
        first, second = self._standard[:, :-1], self._standard[:, 1:]
        sd = np.sqrt(np.diag(cov))
        python, r = np.diag(cov, 1) / (sd[:-1] * sd[1:]), np.diag(np.corrcoef(self.draws.T), 1)
        # Beyond this, rounding decides.
        python, r = (np.clip(x, -1 + 1e-9, 1 - 1e-9) for x in (python, r))
        influence = (first * second - r * (first**2 + second**2) / 2) / (1 - r**2)
        gaps, noise = np.arctanh(python) - np.arctanh(r), self._noise(influence, effective)
        names = [", ".join(pair) for pair in pairwise(self.names)]
        return self._rows("corr", names, python, r, gaps, noise + 1e-6)

    @staticmethod
    def _rows(kind: str, names: list[str], *columns: Array) -> list[Row]:
        return [judged(f"{kind} {name}", *row) for name, *row in zip(names, *columns, strict=True)]


def _effective(draws: Array) -> Array:
    return np.minimum(chains.effective_size(draws[None]), len(draws))
