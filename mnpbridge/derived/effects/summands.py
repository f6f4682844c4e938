"""What effects and curves add up over the cases: probabilities, and their derivatives.

Each gives its weighted sum at any values of the parameters, as (S, L, E) for L classes and E
effects, and the gradient of that sum at one value.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients, Design, Unrolled
from mnpbridge.derived import probabilities
from mnpbridge.derived.simulation_noise import Points
from mnpbridge.orthant import batch
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.threads import parallel

_TASK_CELLS = 2**18


class Tangent(NamedTuple):
    """A sum at one value of the parameters."""

    value: Array  # (L, E)
    gradient: Array  # (L, E, Q) in the coefficients
    logs: Array  # (n, L) the cases' log probabilities


@dataclass(frozen=True)
class Summand(ABC):
    """For some cases. `shares`, (n, L), is the weight of each in each class's sum."""

    design: Design
    layout: Coefficients
    of_log: bool

    def take(self, rows: Array | slice) -> Self:
        """For some of the cases."""
        return replace(self, design=self.design.take(rows))

    @abstractmethod
    def total(self, shares: Array, cloud: Cloud, points: Points) -> Array:
        """(S, L, E)"""

    @abstractmethod
    def tangent(self, shares: Array, centre: Cloud, points: Points) -> Tangent:
        """At a cloud of one value."""

    @abstractmethod
    def loads(self, size: Array) -> Array:
        """(n, k): up to a factor for each column, how much the cases carry of the effects.

        `size`, (Q,), is how large the coefficients are.
        """


@dataclass(frozen=True)
class Probabilities(Summand):
    """The probabilities, in units of exp(`log_unit`); or their logs."""

    log_unit: Array | float = 0.0

    def total(self, shares: Array, cloud: Cloud, points: Points) -> Array:
        """(S, L, 1)"""
        logs = probabilities.log_probabilities(self.design, self.layout, cloud, points)
        return np.einsum("snl,nl->sl", self._scaled(logs), shares)[:, :, None]

    def tangent(self, shares: Array, centre: Cloud, points: Points) -> Tangent:
        found = probabilities.log_slopes(self.design, self.layout, centre, slice(0, 1), points)
        logs, slopes = (each[0] for each in found)
        values = shares * self._scaled(logs)
        slopes *= (shares if self.of_log else values)[:, :, None]
        gradient = _pulled(self.design, self.layout, slopes)
        return Tangent(values.sum(axis=0)[:, None], gradient[:, None], logs)

    def loads(self, size: Array) -> Array:
        """All cases alike."""
        return np.ones((len(self.design), 1))

    def _scaled(self, logs: Array) -> Array:
        if self.of_log:
            return np.where(self.design.offered(), logs, 0.0)
        return np.exp(logs - self.log_unit)


@dataclass(frozen=True)
class Derivatives(Summand):
    """Of the probabilities or their logs: first in plain covariates, then in other variables."""

    columns: Array  # the plain covariates among the case terms
    relative: bool  # whether their changes are relative
    moves: tuple[Design, ...]  # how the terms move with each other variable
    by_alternative: tuple[bool, ...]

    def take(self, rows: Array | slice) -> Self:
        moves = tuple(each.take(rows) for each in self.moves)
        return replace(self, design=self.design.take(rows), moves=moves)

    def total(self, shares: Array, cloud: Cloud, points: Points) -> Array:
        found = []
        for rows in parallel.slices(len(cloud), _TASK_CELLS / (shares.size * shares.shape[1])):
            logs, slopes = probabilities.log_slopes(self.design, self.layout, cloud, rows, points)
            slopes *= (shares if self.of_log else shares * np.exp(logs))[..., None]
            found.append(self._chained(slopes, cloud.beta[rows]))
        return np.concatenate(found)

    def tangent(self, shares: Array, centre: Cloud, points: Points) -> Tangent:
        design, layout, beta = self.design, self.layout, centre.beta
        logs, slopes, bends = probabilities.log_bends(design, layout, centre, points)
        if not self.of_log:
            shares = shares * np.exp(logs)
            bends += slopes[:, :, :, None] * slopes[:, :, None, :]
        slopes *= shares[:, :, None]
        bends *= shares[:, :, None, None]
        gradients = [self._plain_gradient(slopes, bends, beta[0])]
        for move, by_alternative in zip(self.moves, self.by_alternative, strict=True):
            moved = move.utilities(beta, layout)[0]
            if by_alternative:
                own = slopes[:, :, :, None] * np.eye(len(layout.classes))
                through = bends * moved[:, None, :, None]
            else:
                own = slopes[:, :, None]
                through = np.einsum("nljk,nj->nlk", bends, moved)[:, :, None]
            gradients.append(_pulled(move, layout, own) + _pulled(design, layout, through))
        return Tangent(self._chained(slopes[None], beta)[0], np.hstack(gradients), logs)

    def loads(self, size: Array) -> Array:
        """How far each variable moves the utilities, if no terms cancel."""
        found = [np.abs(self._inputs())] if len(self.columns) else []
        for move, by_alternative in zip(self.moves, self.by_alternative, strict=True):
            parts = (np.abs(part) for part in move.parts)
            moved = Design(*parts, None).utilities(size[None], self.layout)[0]  # type: ignore[call-arg,arg-type]
            found.append(moved if by_alternative else moved.sum(axis=1, keepdims=True))
        return np.hstack(found)

    def _inputs(self) -> Array:
        if self.relative:
            return self.design.case[:, self.columns]
        return np.ones((len(self.design), 1))

    def _totals(self, slopes: Array) -> Array:
        """(S, L, J, 1 or E): the sums that the plain covariates' coefficients multiply."""
        count, cases, classes, _ = slopes.shape
        inputs = self._inputs()
        totals = (inputs.T @ slopes.reshape(count, cases, -1)).swapaxes(1, 2)
        return totals.reshape(count, classes, classes, inputs.shape[1])[:, :, self.layout.others]

    def _chained(self, slopes: Array, beta: Array) -> Array:
        """The chain rule, from weighted derivatives (S, n, L, L) in the utilities."""
        at = self.layout.case_at[:, self.columns]
        found = [(self._totals(slopes) * beta[:, None, at]).sum(axis=2)]
        for move, by_alternative in zip(self.moves, self.by_alternative, strict=True):
            each = np.einsum("snlj,snj->slj", slopes, move.utilities(beta, self.layout))
            found.append(each if by_alternative else each.sum(axis=2, keepdims=True))
        return np.concatenate(found, axis=2)

    def _plain_gradient(self, slopes: Array, bends: Array, beta: Array) -> Array:
        design, layout = self.design, self.layout
        at = layout.case_at[:, self.columns]
        if not at.size:
            return np.zeros((len(layout.classes), 0, layout.size))
        moved = np.insert(beta[at], layout.base, 0.0, axis=0).T  # (E, L)
        if self.relative:
            # The second derivatives are symmetric, so either axis may meet the coefficients.
            through = np.tensordot(bends, moved, (3, 1)) * self._inputs()[:, None, None]
            gradient = _pulled(design, layout, through.swapaxes(2, 3))
        else:
            gradient = moved @ _pulled(design, layout, bends)
        gradient[:, np.arange(at.shape[1]), at] += self._totals(slopes[None])[0]
        return gradient


class MixedDerivatives(Derivatives):
    """With random coefficients, where a variable moves the covariance too. It has no `columns`."""

    def total(self, shares: Array, cloud: Cloud, points: Points) -> Array:
        design, layout, found = self.design, self.layout, []
        assert layout.random is not None
        moved = [move.columns(layout, layout.random.at) for move in self.moves]
        cells = shares.size * shares.shape[1] * (1 + len(layout.random.at))
        for rows in parallel.slices(len(cloud), 4 * _TASK_CELLS / cells):
            logs, slopes = probabilities.log_mixed_slopes(design, layout, cloud, rows, points)
            slopes *= (shares if self.of_log else shares * np.exp(logs))[..., None, None]
            wider = []
            for terms, by_alternative in zip(moved, self.by_alternative, strict=True):
                each = np.einsum("snljr,njr->slj", slopes[..., 1:], terms)
                wider.append(each if by_alternative else each.sum(axis=2, keepdims=True))
            through_means = self._chained(np.ascontiguousarray(slopes[..., 0]), cloud.beta[rows])
            found.append(through_means + np.concatenate(wider, axis=2))
        return np.concatenate(found)

    def tangent(self, shares: Array, centre: Cloud, points: Points) -> Tangent:
        """By central differences, of steps that move no utility by more than a set amount."""
        design, layout = self.design, self.layout
        sizes = np.abs(design.columns(layout, np.arange(layout.size))).max(axis=(0, 1))
        is_smooth = len(layout.others) <= batch.MAX_EXACT_DIM
        steps = (1e-4 if is_smooth else 0.02) / np.where(sizes > 0, sizes, 1.0)
        beta = centre.beta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        values = self.total(shares, replace(centre, beta=beta), points)
        up, down = np.split(np.moveaxis(values[1:], 0, 2), 2, axis=2)
        logs = probabilities.log_probabilities(design, layout, centre, points)[0]
        return Tangent(values[0], (up - down) / (2 * steps), logs)


def _pulled(design: Design, layout: Coefficients, weights: Array) -> Array:
    """(..., Q): the gradient of the sum of the utilities times `weights`, (n, ..., L)."""
    count, *shape, classes = weights.shape
    weights = weights.reshape(count, -1, classes)
    gradient = np.empty((weights.shape[1], layout.size))
    by_class = weights.reshape(count, -1).T @ design.case
    by_class = by_class.reshape(len(gradient), classes, design.case.shape[1])
    gradient[:, layout.case_at] = by_class[:, layout.others]
    if layout.shared_terms:
        gradient[:, layout.shared_at] = np.tensordot(weights, design.shared, ([0, 2], [0, 1]))
    for j in range(classes if layout.specific_terms else 0):
        gradient[:, layout.specific_at[j]] = weights[:, :, j].T @ design.specific[:, j]
    if isinstance(layout, Unrolled):
        by_case = weights @ design.columns(layout, layout.moving.at)
        places = np.searchsorted(layout.times, np.asarray(design.times)), np.arange(count)
        adder = sparse.csr_array((np.ones(count), places), shape=(len(layout.times), count))
        by_time = (adder @ by_case.reshape(count, -1)).reshape(-1, *by_case.shape[1:])
        layout.shifts(gradient)[...] = by_time.swapaxes(0, 1)
    return gradient.reshape(*shape, layout.size)
