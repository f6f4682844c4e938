"""Simulated choices with two attributes and constants, and errors of a given structure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import mnpbridge as mnp

SLOPES = np.array([-0.8, 0.5])
STRUCTURES = {
    "independent": None,
    "diagonal": "diagonal",
    "factor": mnp.Factors(1),
    "full": "full",
}


@dataclass(frozen=True)
class Market:
    """The first class is the base. The truth is on the scale of the estimates."""

    x: np.ndarray  # (n, L, 2)
    y: np.ndarray
    constants: np.ndarray
    error_cov: np.ndarray  # Ω

    @property
    def table(self) -> pd.DataFrame:
        """In wide form."""
        columns = [f"{term}.{j}" for j in range(self.x.shape[1]) for term in "ab"]
        table = pd.DataFrame(self.x.reshape(len(self.y), -1), columns=columns, copy=False)
        table["y"] = pd.Categorical(self.y)
        return table

    def model(self, structure: str) -> mnp.MNProbit:
        """With the default prior."""
        return mnp.MNProbit.from_wide("y ~ a + b", self.table, error_cov=STRUCTURES[structure])

    def gaps(self, results: mnp.MNProbitResults) -> np.ndarray:
        """From the truth to each coefficient and any entry of Ω, in posterior SDs."""
        labels = [(j, "Intercept") for j in range(1, len(self.constants))]
        labels += [("(all)", term) for term in "ab"]
        truth = np.append(self.constants[1:] - self.constants[0], SLOPES)
        found = (results.params.loc[labels] - truth) / results.bse.loc[labels]
        if not results.model._spec.estimates_cov:
            return found.to_numpy()
        draws = results._estimates.summary_cloud.error_covs
        upper = np.triu_indices_from(self.error_cov)
        return np.append(found, ((draws.mean(axis=0) - self.error_cov) / draws.std(axis=0))[upper])


def simulate(structure: str, classes: int, count: int, seed: int = 0) -> Market:
    """The same seed gives the same truth for any number of cases."""
    rng = np.random.default_rng(seed)
    constants, own = rng.normal(0, 0.3, classes), np.exp(rng.normal(0, 0.15, classes))
    width = {"factor": 1, "full": classes}.get(structure, 0)
    loadings = rng.normal(0, 0.7 / np.sqrt(max(width, 1)), (classes, width))
    own = np.ones(classes) if structure == "independent" else own
    differences = np.eye(classes)[1:] - np.eye(classes)[0]
    error_cov = differences @ (np.diag(own**2) + loadings @ loadings.T) @ differences.T
    unit = np.trace(np.linalg.solve(differences @ differences.T, error_cov)) / (classes - 1)
    x = rng.standard_normal((count, classes, 2))
    errors = own * rng.standard_normal((count, classes))
    errors += rng.standard_normal((count, width)) @ loadings.T
    y = (constants + x @ SLOPES + errors / np.sqrt(unit)).argmax(axis=1)
    return Market(x, y, constants, error_cov / unit)
