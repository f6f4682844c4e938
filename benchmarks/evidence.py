"""Are the evidence and loo() within their standard errors, and what do they cost?

The references draw from the prior as the manual states it, and share no code with the package.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import mnpbridge as mnp
from benchmarks import markets
from benchmarks.harness import NotRunError, dataset, print_row

# In standard errors of the difference.
_ALLOWED = 3.5
_INNER_DRAWS = 16


class Tiny(NamedTuple):
    """Choices by one attribute, whose coefficient has the prior N(0, 1). The base is the last."""

    x: np.ndarray  # (n, L)
    y: np.ndarray

    @classmethod
    def simulated(cls, count: int, classes: int, seed: int = 0) -> "Tiny":
        """With unequal, correlated errors."""
        rng = np.random.default_rng(seed)
        x, errors = rng.normal(size=(2, count, classes))
        errors[:, 0] = 2 * errors[:, 1] + 0.3 * errors[:, 0]
        return cls(x, (x + errors).argmax(axis=1))

    @property
    def table(self) -> pd.DataFrame:
        """In long form."""
        case, alt = np.divmod(np.arange(self.x.size), self.x.shape[1])
        return pd.DataFrame(
            {"case": case, "alt": alt, "x": self.x.ravel(), "y": alt == self.y[case]}
        )

    def model(self, error_cov: Any, table: pd.DataFrame | None = None, **options: Any) -> Any:
        """Of its own table, or of a changed one."""
        table = self.table if table is None else table
        return mnp.MNProbit.from_long(
            "y ~ x | 0", table, "case", "alt", prior=1.0, error_cov=error_cov, **options
        )


class Reference(NamedTuple):
    """From the (draws, n) log probabilities under draws of the prior."""

    log_probs: np.ndarray

    def evidence(self) -> tuple[float, float]:
        """Its log, and the standard error of that."""
        sums = self.log_probs.sum(axis=1)
        error = np.sqrt(np.square(special.softmax(sums)).sum())
        return special.logsumexp(sums) - math.log(len(sums)), error

    def loo(self, persons: np.ndarray | None = None) -> np.ndarray:
        """The evidence, less that without each case or person."""
        own = self.log_probs
        own = own if persons is None else own @ np.eye(persons.max() + 1)[persons]
        sums = own.sum(axis=1, keepdims=True)
        return special.logsumexp(sums) - special.logsumexp(sums - own, axis=0)


def of_three(
    data: Tiny, error_cov: str, draws: int, offered: np.ndarray | None = None
) -> Reference:
    """With the bivariate normal. `offered` is (n, 3)."""
    rng, sigma = np.random.default_rng(1), np.zeros((draws, 3, 3))
    if error_cov == "full":
        sigma[:, :2, :2] = stats.invwishart(3, np.eye(2) + 1).rvs(draws, random_state=rng)
    else:
        sigma = np.exp(rng.normal(size=(draws, 3, 1))) * np.eye(3)
    sigma /= np.einsum("sij,ij->s", sigma, np.eye(3) - 1 / 3)[:, None, None] / 2
    beta, found = rng.normal(size=(draws, 1)), []
    for i, (x, chosen) in enumerate(zip(data.x, data.y, strict=True)):
        rivals = np.delete(np.arange(3), chosen)
        contrasts = np.eye(3)[chosen] - np.eye(3)[rivals]
        cov = contrasts @ sigma @ contrasts.T
        sd = np.sqrt(np.einsum("sjj->sj", cov))
        bounds = beta * (contrasts @ x) / sd
        if offered is not None and not offered[i].all():
            found.append(special.ndtr(bounds[:, offered[i, rivals]][:, 0]))
        else:
            found.append(_bivariate(*bounds.T, cov[:, 0, 1] / sd.prod(axis=1)))
    return Reference(np.log(np.maximum(np.transpose(found), 1e-15)))


def of_factors(data: Tiny, factors: int, draws: int) -> Reference:
    """Each case's probability is simulated afresh, so that their product is unbiased."""
    rng, classes = np.random.default_rng(1), data.x.shape[1]
    logs, loadings = (
        rng.normal(0, 0.5, (draws, classes)),
        rng.normal(size=(draws, classes, factors)),
    )
    own, loadings = np.exp(logs - logs.mean(1, keepdims=True)), loadings - loadings.mean(1)[:, None]
    trace = np.square(own).sum(axis=1) * (1 - 1 / classes) + np.square(loadings).sum(axis=(1, 2))
    beta, found = rng.normal(size=draws) * np.sqrt(trace / (classes - 1)), []
    for x, chosen in zip(data.x, data.y, strict=True):
        shared = loadings @ rng.normal(size=(draws, factors, _INNER_DRAWS))
        shared += np.outer(beta, x)[:, :, None]
        best = shared[:, chosen] + own[:, [chosen]] * rng.normal(size=(draws, _INNER_DRAWS))
        bounds = np.delete((best[:, None] - shared) / own[:, :, None], chosen, axis=1)
        found.append(special.ndtr(bounds).prod(axis=1).mean(axis=1))
    return Reference(np.log(np.transpose(found) + 1e-300))


def standard_error(results: mnp.MNProbitResults) -> float:
    """The one that is reported with the evidence."""
    return float(results.evidence_method.rpartition(" ")[2])


def _bivariate(h: np.ndarray, k: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Owen's formula."""
    root = np.sqrt(1 - rho**2)
    wedges = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges


def _public(name: str, error_cov: Any) -> mnp.MNProbit:
    data = dataset(f"{name}.csv")
    if name == "travel":
        formula = "choice ~ gc + ttme | hinc"
        return mnp.MNProbit.from_long(formula, data, "individual", "mode", error_cov=error_cov)
    if name == "fishing":
        return mnp.MNProbit.from_wide("mode ~ price + catch", data, error_cov=error_cov)
    return mnp.MNProbit.from_wide("choice ~ Price", data, sep="", error_cov=error_cov)


def _market(structure: str, classes: int, count: int) -> mnp.MNProbit:
    return markets.simulate(structure, classes, count).model(structure)


def _by_chains(model: mnp.MNProbit) -> tuple[float, float, float]:
    chains = model.fit("mcmc", seed=0)
    return chains.log_evidence, standard_error(chains), chains.loo().elpd


def _by_other_base(structure: str, classes: int, count: int, _: Any) -> tuple[float, float, float]:
    table, error_cov = (
        markets.simulate(structure, classes, count).table,
        markets.STRUCTURES[structure],
    )
    model = mnp.MNProbit.from_wide("y ~ a + b", table[::-1], error_cov=error_cov, base=3)
    results = model.fit("laplace")
    return results.log_evidence, standard_error(results), results.loo().elpd


def _by_prior(data: Tiny, error_cov: Any, _: Any) -> tuple[float, float, float]:
    if isinstance(error_cov, mnp.Factors):
        found = of_factors(data, error_cov.count, 100_000)
    else:
        found = of_three(data, error_cov, 200_000)
    return *found.evidence(), found.loo().sum()


def _rows() -> Iterator[tuple[str, Callable[[], mnp.MNProbit], str, Callable[..., Any]]]:
    tiny = [
        (100, 3, "full"),
        (100, 3, "diagonal"),
        (20, 5, mnp.Factors(1)),
        (15, 6, mnp.Factors(2)),
    ]
    for count, classes, error_cov in tiny:
        data, name = Tiny.simulated(count, classes), f"{classes} × {count}, {error_cov}"
        yield name, partial(data.model, error_cov), "prior", partial(_by_prior, data, error_cov)
    for name in ("travel", "fishing", "detergent"):
        for error_cov in ("diagonal", "full"):
            yield f"{name}, {error_cov}", partial(_public, name, error_cov), "MCMC", _by_chains
    for size in [("full", 10, 10_000), ("full", 20, 20_000), ("factor", 20, 30_000)]:
        name = f"{size[1]} × {size[2]:,}, {size[0]}"
        yield name, partial(_market, *size), "another base", partial(_by_other_base, *size)


def run(only: str = "") -> bool:
    """False if the evidence after 'laplace' and its reference differ beyond their errors."""
    warnings.simplefilter("ignore")
    heading = ["Model", "Evidence", "Reference", "From", "elpd", "Reference", "CPU s: fit"]
    print_row([*heading, "evidence", "loo", "Verdict"], True)
    misses = 0
    for name, make, source, refer in (each for each in _rows() if only in each[0]):
        try:
            model = make()
        except NotRunError as reason:
            print_row([name, f"not run: {reason}"])
            continue
        times = [time.process_time()]
        results = model.fit("laplace")
        times.append(time.process_time())
        value, error = results.log_evidence, standard_error(results)
        times.append(time.process_time())
        elpd = results.loo().elpd
        times.append(time.process_time())
        truth, its_error, its_elpd = refer(model)
        misses += (is_off := abs(value - truth) > _ALLOWED * math.hypot(error, its_error))
        cells = [name, f"{value:.2f} ± {error:.2f}", f"{truth:.2f} ± {its_error:.2f}", source]
        cells += [f"{elpd:.2f}", f"{its_elpd:.2f}", *(f"{x:.1f}" for x in np.diff(times))]
        print_row([*cells, "MISS" if is_off else "right"])
    return not misses
