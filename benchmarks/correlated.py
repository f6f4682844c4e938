"""Correlated errors with many cases and many alternatives, beside xlogit and pybhatlib."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import mnpbridge as mnp
from benchmarks import markets, targets
from benchmarks.harness import Timing, in_python
from benchmarks.targets import Outcome
from mnpbridge.inference.laplace.likelihood import Likelihood
from mnpbridge.inference.laplace.space import Space

Work = Callable[[], Any]
# That any of a fit's right intervals misses the truth by chance.
_CHANCE = 1e-3


class Size(NamedTuple):
    """The arguments of `markets.simulate`."""

    structure: str
    classes: int
    count: int

    def __str__(self) -> str:
        errors = {"factor": "Factors(1)", "full": "full Ω"}.get(self.structure, self.structure)
        return f"{errors}, L = {self.classes}, n = {self.count:,}"


def _ours(size: Size) -> Work:
    # Loading the kernels would count against the smaller sizes, and flatter the ratios.
    markets.simulate(size.structure, 6, 2000).model(size.structure).fit("laplace")
    market = markets.simulate(*size)
    table, errors = market.table, markets.STRUCTURES[size.structure]

    def work() -> Any:
        results = mnp.MNProbit.from_wide("y ~ a + b", table, error_cov=errors).fit(seed=0)
        slopes, doubts = results.params["(all)"], results._estimates.posterior.doubts
        return results.method, bool(doubts), market.gaps(results), slopes["b"] / slopes["a"]

    return work


@cache
def _timed(size: Size) -> Timing:
    return in_python(_ours, size, repeats=1)


def alone(size: Size, seconds: float, megabytes: float = np.inf) -> Outcome:
    """From a table to the estimates, which must have the truth within their intervals."""
    ours = _timed(size)
    method, warns, gaps, _ = ours.answers[0]
    agreement = (
        f"{method}{', with a warning' * warns}: the truth is in {np.mean(np.abs(gaps) < 1.96):.0%} "
        f"of {len(gaps):,} intervals, and within {np.abs(gaps).max():.1f} SD"
    )
    # A fit that warns promises only rough SDs.
    limit = -special.ndtri(_CHANCE / 2 / len(gaps)) * (1 + warns / 4)
    is_met = ours.seconds < seconds and ours.megabytes < megabytes
    return Outcome(ours, None, is_met, agreement, np.abs(gaps).max() < limit)


def _xlogit(size: Size) -> Work:
    xlogit, market = targets.peer("xlogit"), markets.simulate(*size)
    cases, alternatives = np.divmod(np.arange(size.count * size.classes), size.classes)
    x, is_chosen = market.x.reshape(-1, 2), market.y[cases] == alternatives

    def work() -> tuple[bool, float]:
        model = xlogit.MultinomialLogit()
        model.fit(x, is_chosen, ["a", "b"], alternatives, cases, fit_intercept=True, verbose=0)
        found = dict(zip(model.coeff_names, model.coeff_, strict=True))
        return bool(model.convergence), found["b"] / found["a"]

    return work


def against_xlogit(size: Size, seconds: float, speedup: float = np.inf) -> Outcome:
    """A logit has independent errors and another scale, so only a ratio of slopes can agree."""
    theirs, found = in_python(_xlogit, size, repeats=1), alone(size, seconds)
    gap = abs(found.ours.answers[0][3] / theirs.answers[0][1] - 1)
    return Outcome(
        found.ours,
        theirs,
        found.is_met or theirs.seconds >= speedup * found.ours.seconds,
        f"{found.agreement}; the slopes' ratio within {gap:.1%} of xlogit's",
        found.agrees and gap < 0.05,
    )


def _pybhatlib(size: Size) -> Work:
    peer, market = targets.peer("pybhatlib.models.mnp"), markets.simulate(*size)
    names = [f"y{j}" for j in range(size.classes)]
    data = market.table.assign(**{name: 1 * (market.y == j) for j, name in enumerate(names)})
    spec = {own: {name: "uno" if name == own else "sero" for name in names} for own in names[1:]}
    spec |= {term: {name: f"{term}.{j}" for j, name in enumerate(names)} for term in "ab"}

    def work() -> tuple[bool, float]:
        control = peer.MNPControl(verbose=0, seed=0, iid=size.structure == "independent")
        found = peer.MNPModel(data, names, spec=spec, control=control).fit()
        slopes = dict(zip(spec, found.b_original, strict=False))
        return bool(found.converged), slopes["b"] / slopes["a"]

    return work


def against_pybhatlib(size: Size) -> Outcome:
    """It maximises an approximate likelihood of the same model."""
    theirs, found = in_python(_pybhatlib, size, repeats=1), alone(size, np.inf)
    converged, ratio = theirs.answers[0]
    gap = abs(found.ours.answers[0][3] / ratio - 1)
    return Outcome(
        found.ours,
        theirs,
        found.ours.seconds < theirs.seconds,
        f"{found.agreement}; the slopes' ratio within {gap:.1%} of pybhatlib's"
        + ("" if converged else ", which did not converge"),
        found.agrees and gap < 0.02,
    )


def tenth(size: Size) -> Outcome:
    """A tenth of the cases, held against all."""
    found = alone(size._replace(count=size.count // 10), np.inf)
    growth = _timed(size).seconds / found.ours.seconds
    agreement = f"{found.agreement}; ten times the cases take {growth:.1f} × the time"
    return found._replace(is_met=growth <= 12, agreement=agreement)


def _one_pass(classes: int) -> Work:
    problem = markets.simulate("factor", classes, 20_000).model("factor")._spec.problem
    space = Space.estimated(problem, None)
    natural = space.natural(np.random.default_rng(0).normal(0, 0.3, (1, space.size)))[0]
    likelihood = Likelihood(problem, space.errors)
    likelihood.adapt(natural)
    return lambda: likelihood.evaluate(natural, 32, 0).log_probs[0]


def passes() -> Outcome:
    """The likelihood and its gradient, with 32 draws a case."""
    few, many = (in_python(_one_pass, classes, repeats=9) for classes in (10, 100))
    growth = many.seconds / few.seconds
    agreement = f"{growth:.1f} × the time of L = 10"
    return Outcome(many, None, growth <= 12, agreement, bool(np.isfinite(many.answers).all()))


_FOUR, _FACTOR = Size("full", 4, 10**6), Size("factor", 20, 10**6)
_TEN, _TWENTY = Size("full", 10, 10**4), Size("full", 20, 10**5)
_HUNDRED, _INDEPENDENT = Size("factor", 100, 10**4), Size("independent", 20, 10**5)
ROWS: list[targets.Row] = [
    (str(_FOUR), "xlogit", "10 s", partial(against_xlogit, _FOUR, 10)),
    (str(_TEN), "xlogit", "10 s", partial(against_xlogit, _TEN, 10)),
    (str(_TWENTY), "", "3 minutes", partial(alone, _TWENTY, 180)),
    (str(_FACTOR), "", "5 minutes, 3 GB", partial(alone, _FACTOR, 300, 3000)),
    (str(_HUNDRED), "", "60 s", partial(alone, _HUNDRED, 60)),
    (str(_INDEPENDENT), "xlogit", "4 s, or 8 ×", partial(against_xlogit, _INDEPENDENT, 4, 8)),
    *(
        (str(size), "pybhatlib", "1 ×", partial(against_pybhatlib, size))
        for size in (Size("full", 4, 10**4),)
    ),
    *(
        (f"A tenth of: {size}", "", "12 ×", partial(tenth, size))
        for size in (_FOUR, _FACTOR, _INDEPENDENT._replace(count=10**6))
    ),
    ("One pass, Factors(1), L = 100, n = 20,000", "", "12 ×", passes),
]


def run(only: str = "") -> bool:
    """Print the table, and return whether all answers agreed."""
    return targets.run(ROWS, only)
