"""The part of a model that R can afford, as a model for Python and as arguments for R."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Label
from mnpbridge.data.design import SHARED, Coefficients, Design
from mnpbridge.model import MNProbit
from mnpbridge.problem import prior as priors
from mnpbridge.problem.specification import Specification
from mnpbridge.problem.stated import Stated
from mnpbridge.r import paper
from mnpbridge.validation.rows import Section

#: R's Gibbs sampler takes time in proportion to the square of this.
MOST_CONSTRAINTS = 200
_MOST_COEFFICIENTS, _MOST_COMPARED = 600, 24


@dataclass(frozen=True)
class Part:
    """Some cases of a model, under the prior of the whole."""

    model: MNProbit
    whole: "Whole"

    @cached_property
    def for_r(self) -> dict[str, Any]:
        """The arguments `dual` and `prior` of paper.R, which R has built."""
        data = self.model._spec.data
        given = _design(data) | {"y": data.choice + 1, "Sigma": self.whole.stated.sigma}
        if data.ranks is not None:
            given["ranks"] = data.ranks.astype(float)
        return {"dual": paper.run("dual_model", given), "prior": self.whole.prior}

    def describe(self, section: Section, compared: int | None = None) -> None:
        """Record in the section what it covers: by default, the coefficients that are shown."""
        whole = self.whole
        section.cases = self.model.nobs, whole.model.nobs
        section.coefficients = compared or len(whole.shown), whole.size


class Whole:
    """A model, less the terms that are too many for R. Its parts are nested."""

    def __init__(self, model: MNProbit) -> None:
        self.size = model._spec.data.coefficients.size
        self.notes: list[str] = []
        stated = model._stated
        if stated is None:
            self.notes.append(
                "A loaded model no longer has its prior and error_cov as they were stated, so R "
                "took their values from Python."
            )
        elif isinstance(stated.prior, str):
            self.notes.append("R took the prior that the evidence chose from Python.")
        elif priors.is_partial(stated.prior):
            self.notes.append("R took the prior, which is only partly given, from Python.")
        if self.size > _MOST_COEFFICIENTS:
            model = _with_fewer_terms(model)
            self.notes.append(
                f"R cannot hold {self.size:,} coefficients, so terms were left out, and the "
                f"model that was checked has {model._spec.data.coefficients.size:,}."
            )
        self.model, self.stated = model, _stated(model)
        #: The coefficients in the order of paper.R, and the places of those that are compared.
        self.labels = _labels(model._spec.data.coefficients)
        self.shown = _spaced(len(self.labels), _MOST_COMPARED)
        self._parts: dict[int, Part] = {}

    @property
    def names(self) -> list[str]:
        """Of the coefficients that are compared."""
        return ["{}: {}".format(*self.labels[j]) for j in self.shown]

    @cached_property
    def dim(self) -> int:
        """The most rivals that a choice had."""
        return int(self._rivals.max())

    @cached_property
    def places(self) -> Array:
        """Where each of R's coefficients stands in `results.params`."""
        place = {label: j for j, label in enumerate(self.model._spec.data.coefficients.index)}
        return np.array([place[label] for label in self.labels])

    @cached_property
    def prior(self) -> Any:
        """The argument of paper.R. R derives the default from all the cases."""
        prior, at = self.stated.prior, self.places
        if prior is None:
            return paper.run("default_prior", _design(self.model._spec.data.informative))
        if not isinstance(prior, priors.Prior):
            return float(prior)
        cov = np.diag(prior.scale**2) if prior.cov is None else prior.cov
        return paper.run("gaussian_prior", {"mean": prior.mean[at], "cov": cov[np.ix_(at, at)]})

    def part(self, cases: float = np.inf, constraints: int = MOST_CONSTRAINTS) -> Part:
        """The largest part within these limits, with at least one case."""
        spec, data = self.model._spec, self.model._spec.data
        if self.model.nobs <= cases and self._rivals @ data.weights <= constraints:
            return self._parts.setdefault(0, Part(self.model, self))
        within = np.cumsum(self._rivals[self._order]) <= constraints
        count = int(max(min(within.sum(), cases), 1))
        if count not in self._parts:
            at, weights = np.unique(self._order[:count], return_counts=True)
            some = replace(
                data, table=data.table.take(at), design=data.design.take(at),
                choice=data.choice[at], weights=weights.astype(float), origins=None,
                ranks=None if data.ranks is None else data.ranks[at],
            )  # fmt: skip
            smaller = replace(spec, data=some, basis=spec.basis.rotated_for(some))
            self._parts[count] = Part(MNProbit._of(smaller), self)
        return self._parts[count]

    @cached_property
    def _rivals(self) -> Array:
        return self.model._spec.contrasts.by_case(self.model._spec.contrasts.sizes)

    @cached_property
    def _order(self) -> Array:
        """Cases at random by weight, after one each for the classes and terms that are rare."""
        data, rng = self.model._spec.data, np.random.default_rng(0)
        weights = (data.weights * (self._rivals > 0)).astype(np.int64)
        ends = np.cumsum(weights)
        picks = rng.choice(ends[-1], min(MOST_CONSTRAINTS, ends[-1]), replace=False)
        marks = [data.choice == k for k in range(len(data.classes))]
        for values in data.design.parts:
            marks += [each.reshape(len(values), -1).any(axis=1) for each in np.rollaxis(values, -1)]
        rare = sorted(
            (mark for mark in marks if 0 < mark @ weights < ends[-1] / 5), key=weights.dot
        )
        firsts = [ends[rng.choice(np.flatnonzero(mark & (weights > 0)))] - 1 for mark in rare]
        # A case that has a weight comes twice, or a subsample of many cases would have none.
        lasts = ends[cases := np.searchsorted(ends, picks, side="right")] - 1
        twins = np.where(picks < lasts, picks + 1, lasts + 1 - weights[cases])
        units = list(dict.fromkeys([*firsts, *np.column_stack([picks, twins]).ravel()]))
        return np.searchsorted(ends, units, side="right")


def _design(data: ChoiceData) -> dict[str, Any]:
    design = data.design
    return {
        "X": design.case, "shared": design.shared, "specific": design.specific,
        "offered": design.offered(), "weights": data.weights, "base": data.coefficients.base + 1,
    }  # fmt: skip


def _labels(layout: Coefficients) -> list[tuple[Label, str]]:
    others = [label for i, label in enumerate(layout.classes) if i != layout.base]
    return [
        *((label, term) for label in others for term in layout.case_terms),
        *((label, term) for label in layout.classes for term in layout.specific_terms),
        *((SHARED, term) for term in layout.shared_terms),
    ]


def _spaced(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _stated(model: MNProbit, at: Array | slice = slice(None)) -> Stated:
    """What the user stated, for these coefficients; where that is unknown, Python's values."""
    spec, stated = model._spec, model._stated
    if stated is None:
        base = spec.data.coefficients.base
        sigma = np.insert(np.insert(spec.error_cov, base, 0, 0), base, 0, 1)
        return Stated(_prior_of(spec, at), sigma)
    prior = stated.prior
    if isinstance(prior, str) or priors.is_partial(prior):
        prior = _prior_of(spec, at)
    elif isinstance(prior, priors.Prior) and prior.cov is None:
        prior = priors.Prior(mean=prior.mean[at], scale=prior.scale[at])
    elif isinstance(prior, priors.Prior):
        prior = priors.Prior(mean=prior.mean[at], cov=prior.cov[at][:, at])
    return replace(stated, prior=prior)


def _prior_of(spec: Specification, at: Array | slice) -> priors.Prior:
    blocks = spec.basis.case, spec.basis.rest
    roots = [sparse.kron(block.mix, block.root) for block in blocks if block.at.size]
    rows = np.argsort(np.concatenate([block.at.ravel() for block in blocks]))[at]
    root = sparse.block_diag(roots, format="csr")[rows]
    return priors.Prior(mean=spec.basis.mean[at], cov=(root @ root.T).toarray())


def _with_fewer_terms(model: MNProbit) -> MNProbit:
    """The same share of each part's terms, evenly spaced, with their marginal prior."""
    spec, data, layout = model._spec, model._spec.data, model._spec.data.coefficients
    names = layout.case_terms, layout.shared_terms, layout.specific_terms
    kept = [_spaced(len(x), max(len(x) * _MOST_COEFFICIENTS // layout.size, 1)) for x in names]
    case, shared, specific = ([x[j] for j in at] for x, at in zip(names, kept, strict=True))
    fewer = Coefficients(layout.classes, layout.base, case, shared, specific)
    values = (x[..., at] for x, at in zip(data.design.parts, kept, strict=True))
    data = replace(data, design=Design(*values, data.design.available), coefficients=fewer)  # type: ignore[call-arg]
    at = layout.case_at[:, kept[0]], layout.shared_at[kept[1]], layout.specific_at[:, kept[2]]
    stated = _stated(model, np.sort(np.concatenate([each.ravel() for each in at])))
    basis = priors.read(stated.prior, data)[0].rotated_for(data)
    smaller = MNProbit._of(replace(spec, data=data, basis=basis))
    smaller._stated = stated
    return smaller
