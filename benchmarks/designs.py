"""Varied simulated designs, and their posteriors by plain importance sampling."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import mnpbridge as mnp

KINDS = (
    "plain",
    "strong signal",
    "rare class",
    "small cells",
    "rare 0/1 term",
    "far value",
    "heavy tails",
    "many terms",
    "prices, choice sets",
    "weights",
)
_ROUNDS = (2000, 4000, 8000)
_DF = 12
_MOST_FOR_IMPORTANCE = 60


@dataclass(frozen=True)
class Design:
    """Utilities are x·β for each class but the first, plus a shared coefficient on any price."""

    x: np.ndarray  # (n, p), with the intercept first and the term of interest last
    price: np.ndarray | None  # (n, L)
    offered: np.ndarray  # (n, L)
    y: np.ndarray
    weights: np.ndarray
    error_cov: np.ndarray
    prior: float

    @cached_property
    def table(self) -> pd.DataFrame:
        """The data in long form."""
        case, alt = np.nonzero(self.offered)
        table = pd.DataFrame(self.x[case, 1:], columns=self.terms)
        price = {} if self.price is None else {"price": self.price[case, alt]}
        return table.assign(
            case=case, alt=alt, y=self.y[case] == alt, w=self.weights[case], **price
        )

    @property
    def terms(self) -> list[str]:
        """The names of the covariates."""
        return [f"x{j}" for j in range(1, self.x.shape[1])]

    def model(self) -> mnp.MNProbit:
        """The model, under the paper's prior."""
        formula = f"y ~ {0 if self.price is None else 'price'} | {' + '.join(self.terms)}"
        options = {"prior": self.prior, "error_cov": self.error_cov, "freq_weights": "w"}
        return mnp.MNProbit.from_long(formula, self.table, "case", "alt", **options)

    def log_probs(
        self, beta: np.ndarray, x: np.ndarray, cases: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """(S, len(cases)): the log probability that each case, with covariates `x`, chooses `y`."""
        classes = self.offered.shape[1]
        slopes = beta[:, : (classes - 1) * x.shape[1]].reshape(len(beta), classes - 1, -1)
        logs = np.full((len(beta), len(cases)), -np.inf)
        keys = np.column_stack([y, self.offered[cases]])
        for chosen, *offered in np.unique(keys, axis=0):
            if not offered[chosen]:
                continue
            rows = np.flatnonzero((keys == [chosen, *offered]).all(axis=1))
            rivals = [k for k in np.flatnonzero(offered) if k != chosen]
            contrast = np.eye(classes)[chosen] - np.eye(classes)[rivals]
            cov = contrast @ self.error_cov @ contrast.T
            for part in np.array_split(np.arange(len(beta)), 1 + len(beta) * len(rows) // 2**18):
                margins = (contrast[:, 1:] @ slopes[part] @ x[rows].T).swapaxes(1, 2)
                if self.price is not None:
                    margins = margins + beta[part, -1:, None] * (
                        self.price[cases[rows]] @ contrast.T
                    )
                logs[part[:, None], rows] = mnp.orthant.log_prob(margins, cov)
        return logs

    def probabilities(self, beta: np.ndarray, cases: np.ndarray, nudge: float = 0.0) -> np.ndarray:
        """(S, len(cases), L), with `nudge` added to the last covariate."""
        x = self.x[cases] + nudge * (np.arange(self.x.shape[1]) == self.x.shape[1] - 1)
        each = (np.full(len(cases), k) for k in range(self.offered.shape[1]))
        return np.exp(np.stack([self.log_probs(beta, x, cases, y) for y in each], axis=2))

    def posterior(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws and their weights. Where importance sampling fails, they come from MCMC."""
        model, cases = self.model(), np.arange(len(self.y))
        start = model.fit("ep")
        mean, cov = start.params.to_numpy(), start.cov_params().to_numpy()
        for count in (*_ROUNDS, size) if len(mean) <= _MOST_FOR_IMPORTANCE else ():
            white = rng.standard_normal((count, len(mean)))
            white /= np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
            beta = mean + white @ np.linalg.cholesky(cov).T
            ratio = self.log_probs(beta, self.x, cases, self.y) @ self.weights
            ratio += (_DF + len(mean)) / 2 * np.log1p((white**2).sum(axis=1) / _DF)
            weights = special.softmax(ratio - (beta**2).sum(axis=1) / (2 * self.prior**2))
            effective = 1 / (weights @ weights)
            if count == size and effective > size / 5:
                return beta, weights
            if effective < count / 30:
                break
            share = effective / (effective + 10 * len(mean) ** 1.5)
            mean = mean + share * (weights @ beta - mean)
            cov = cov + share * (np.cov(beta.T, aweights=weights) - cov)
        chains = model.fit("mcmc", draws=size // 4, seed=rng).to_arviz().posterior["beta"]
        return chains.to_numpy().reshape(-1, len(mean)), np.full(size // 4, 4 / size)


def simulate(number: int) -> tuple[str, Design]:
    """One design, of the kinds in turn."""
    rng, kind = np.random.default_rng([13, number]), KINDS[number % len(KINDS)]

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    classes = int(rng.choice([2, 3, 4], p=[0.4, 0.45, 0.15]))
    count = int(between(150, (2500, 1500, 500)[classes - 2]))
    width = int(between(12, 30) / (classes - 1))
    if kind == "many terms":
        count = int(between(100, 400) / (classes - 1))
        width = int(count * between(0.05, 1.3)) + 2
    x = rng.normal(size=(count, width))
    x[:, 0] = 1.0
    signal = between(1.5, 6) if kind == "strong signal" else between(0.2, 1.3)
    beta = rng.normal(0, signal / np.sqrt(width), (width, classes))
    if kind == "small cells":
        levels = rng.integers(width - 1, size=count) if rng.random() < 0.5 else None
        if levels is None:
            levels = rng.choice(width - 1, count, p=rng.dirichlet(np.full(width - 1, 2.0)))
        x[:, 2:] = levels[:, None] == np.arange(1, width - 1)
        beta[2:] = rng.normal(0, 0.6, (width - 2, classes))
    elif kind == "rare 0/1 term":
        x[:, -1] = rng.permutation(count) < int(between(1, 60))
    elif kind == "far value":
        x[rng.integers(count), -1] = between(5, 300)
    elif kind == "heavy tails":
        x[:, -2:] = rng.lognormal(0, between(0.6, 2), (count, 2)) / 2
    offered, price, error_cov = np.ones((count, classes), bool), None, np.eye(classes)
    utility = x @ beta
    if kind == "prices, choice sets":
        price, root = rng.lognormal(0, 0.5, offered.shape), rng.normal(0, 0.5, (classes, classes))
        offered[:, 2:] = rng.random((count, classes - 2)) < between(0.1, 0.9)
        utility, error_cov = utility - between(0.3, 3) * price, root @ root.T + error_cov / 2
    utility += rng.multivariate_normal(np.zeros(classes), error_cov, count)
    if kind == "rare class":
        lead = np.sort(utility[:, -1] - utility[:, :-1].max(axis=1))
        utility[:, -1] -= lead[-int(between(3, 60))]
    y = np.where(offered, utility, -np.inf).argmax(axis=1)
    weights = np.ones(count)
    if kind == "weights":
        weights = np.ceil(rng.lognormal(0, between(0.3, 1.5), count))
    return kind, Design(x, price, offered, y, weights, error_cov, between(1, 5))
