"""What a fit's public members say of the coefficients that are compared."""

from dataclasses import dataclass

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.results import MNProbitResults
from mnpbridge.validation.parts import Whole

DRAWS = 10_000


@dataclass(frozen=True)
class Reported:
    """For "mean", "sd", "lower" and "upper", `values` has a row for each member that gives it."""

    values: dict[str, Array]
    cov: Array
    draws: Array

    @classmethod
    def of(cls, results: MNProbitResults, whole: Whole, rng: np.random.Generator) -> "Reported":
        """Found by their labels."""
        labels = list(results.params.index)
        at = [labels.index(whole.labels[j]) for j in whole.shown]
        frame, ends, cov = results.summary_frame(), results.conf_int(), results.cov_params()
        members = {
            "mean": [results.params],
            "sd": [results.bse, np.sqrt(np.diag(cov))],
            **{end: [ends[end]] for end in ("lower", "upper")},
        }
        values = {kind: np.array([frame[kind], *each])[:, at] for kind, each in members.items()}
        return cls(values, cov.to_numpy()[at][:, at], results.sample(DRAWS, rng).to_numpy()[:, at])

    @property
    def sampled(self) -> dict[str, Array]:
        """The means and SDs of `sample`, as one row each."""
        return {"mean": self.draws.mean(axis=0)[None], "sd": self.draws.std(axis=0, ddof=1)[None]}


def furthest(values: Array, r: Array) -> Array:
    """Of each column, the entry that is furthest from R's."""
    return np.take_along_axis(values, np.abs(values - r).argmax(axis=0)[None], axis=0)[0]
