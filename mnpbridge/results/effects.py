"""Marginal effects: how the choice probabilities move with each variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks, parallel, progress
from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.design import Design, pair_index
from mnpbridge.data.table import Table
from mnpbridge.results import changes, probabilities, tables
from mnpbridge.results.changes import Variable
from mnpbridge.results.cloud import Cloud
from mnpbridge.results.estimates import Estimates

METHODS = {
    "dydx": "change in probability for a unit change",
    "eyex": "elasticity",
    "dyex": "change in probability for a relative change",
    "eydx": "relative change in probability for a unit change",
}
# The whole cloud is run on as many cases as this allows, and at least on _FEWEST_CASES.
_CLOUD_SECONDS = 3.0
_FEWEST_CASES = 300


@dataclass(frozen=True, repr=False)
class MarginalEffects(tables.Displayable):
    """Effects on each class's probability, indexed by (alternative, term).

    A factor's term is `name[level]`, and an attribute's is `name[alternative whose value moves]`.
    """

    _cloud: Cloud
    _values: Array  # (S, L·E)
    _index: pd.MultiIndex
    _header: tuple[tuple[str, str], ...]
    _notes: tuple[str, ...]

    @property
    def margeff(self) -> pd.Series:
        """The effects."""
        return self.summary_frame()["mean"]

    @property
    def margeff_se(self) -> pd.Series:
        """Their posterior SDs, or standard errors."""
        return self.summary_frame()["sd"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns `mean`, `sd`, `lower` and `upper`."""
        return pd.DataFrame(self._cloud.spread(self._values, alpha)._asdict(), self._index)

    def summary(self, alpha: float = 0.05) -> tables.Report:
        """A block for each class."""
        blocks, notes = tables.blocks(self.summary_frame(alpha), alpha, bool(self._cloud.step))
        return tables.Report("Marginal Effects", self._header, blocks, [*self._notes, *notes])


def marginal_effects(
    estimates: Estimates, at: Any, method: str, names: Sequence[str] | None
) -> MarginalEffects:
    """Average the effects over the reference cases, for each value in the cloud."""
    checks.one_of("method", method, list(METHODS))
    data, cloud = estimates.spec.data, estimates.cloud
    known = changes.variables_of(data)
    names = list(known) if names is None else [names] if isinstance(names, str) else names
    variables = [changes.find(known, name) for name in names]
    if not variables:
        raise DataError("The model has no variable that varies, and so no effects.")
    labels = [label for variable in variables for label in variable.labels(data.classes)]
    cells = len(cloud) * len(labels) * len(data.classes)
    checks.require_memory(8 * cells, f"{len(labels):,} effects", "Name some in variables=.")
    table, weights = changes.reference_cases(data, known, at)
    averager = _Averager(data, variables, method)
    seconds = 2 * len(cloud) * probabilities.seconds_each(data.coefficients, cloud)
    most, notes = int(max(_CLOUD_SECONDS / seconds, _FEWEST_CASES)), []
    values = cloud.averages(averager.average, table, weights, most)
    if len(weights) > most:
        notes.append(f"The effects use all cases, and their spread a random {most:,}.")
    flat = (values == 0).all(axis=(0, 1)) & np.repeat(
        [each.name in averager.differentiators for each in variables],
        [len(each.labels(data.classes)) for each in variables],
    )
    if method == "dydx" and flat.any():
        warn(
            f"The derivative in {listing(np.array(labels)[flat])} is zero, as it is for a variable "
            "that enters only in steps. Make such a variable a factor, or compare predictions.",
            DataWarning,
        )
    if any(each.levels for each in variables):
        notes.append("A factor's effect is the discrete change from its first level.")
    place = (
        at if isinstance(at, str) else ", ".join(f"{name} = {value}" for name, value in at.items())
    )
    header = ("Dep. Variable", data.response), ("Method", method), ("At", place)
    classes = np.repeat(np.arange(len(data.classes)), len(labels))
    index = pair_index(data.classes, classes, labels * len(data.classes))
    notes.insert(0, f"{method}: {METHODS[method]}.")
    return MarginalEffects(cloud, values.reshape(len(cloud), -1), index, header, tuple(notes))


class _Averager:
    """Weighted averages of the effects over cases, as (S, L, E)."""

    def __init__(self, data: ChoiceData, variables: list[Variable], method: str) -> None:
        self.data, self.layout, self.variables = data, data.coefficients, variables
        self.of_log, self.relative = method.startswith("ey"), method.endswith("ex")
        self.plain = [each for each in variables if each.column is not None]
        self.differentiators = {
            each.name: changes.Differentiator.of(data, each.name)
            for each in variables
            if each.column is None and not each.levels
        }

    def average(self, table: Table, weights: Array, cloud: Cloud) -> Array:
        # An elasticity exists only where its class is on offer.
        shares = weights[:, None] * (table.available | (not self.of_log))
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        seconds = len(cloud) * probabilities.seconds_each(self.layout, cloud)
        parts = parallel.slices(len(weights), np.clip(0.2 / seconds, 16, 2**15))
        found = parallel.imap(lambda part: self._sum(table.take(part), shares[part], cloud), parts)
        return sum(progress.track(found, "Effects", len(parts)), start=np.zeros(()))

    def _sum(self, table: Table, shares: Array, cloud: Cloud) -> Array:
        design = self.data.encode(table)
        effects = self._derivatives(table, design, shares, cloud)
        for variable in self.variables:
            if variable.levels:
                effects[variable.name] = self._discrete(variable, table, shares, cloud)
        return np.concatenate([effects[each.name] for each in self.variables], axis=2)

    def _derivatives(
        self, table: Table, design: Design, shares: Array, cloud: Cloud
    ) -> dict[str, Array]:
        if not self.plain and not self.differentiators:
            return {}
        layout, classes = self.layout, len(self.layout.classes)
        terms = {name: each.slopes(table, design) for name, each in self.differentiators.items()}
        columns = np.array([each.column for each in self.plain], int)
        plain, others = [], []
        for rows in parallel.slices(len(cloud), 2**18 / (len(design) * classes**2)):
            beta = cloud.beta[rows]
            logs, slopes = probabilities.log_slopes(design, layout, cloud, rows)
            slopes *= (shares if self.of_log else shares * np.exp(logs))[..., None]
            inputs = design.case[:, columns] if self.relative else np.ones((len(design), 1))
            totals = (inputs.T @ slopes.reshape(len(beta), len(design), -1)).swapaxes(1, 2)
            totals = totals.reshape(len(beta), classes, classes, -1)[:, :, layout.others]
            plain.append((totals * beta[:, None, layout.case_at[:, columns]]).sum(axis=2))
            others.append(
                [self._through(name, table, term, beta, slopes) for name, term in terms.items()]
            )
        together = np.concatenate(plain)
        effects = {each.name: together[:, :, [j]] for j, each in enumerate(self.plain)}
        return effects | {
            name: np.concatenate([part[j] for part in others]) for j, name in enumerate(terms)
        }

    def _through(self, name: str, table: Table, terms: Design, beta: Array, slopes: Array) -> Array:
        """The chain rule, through the utilities."""
        moved = terms.utilities(beta, self.layout)
        if self.relative:
            moved *= np.nan_to_num(table.column(name)).reshape(len(terms), -1)
        by_alternative = np.einsum("snlj,snj->slj", slopes, moved)
        return (
            by_alternative
            if name in table.attributes
            else by_alternative.sum(axis=2, keepdims=True)
        )

    def _discrete(self, variable: Variable, table: Table, shares: Array, cloud: Cloud) -> Array:
        def mean_at(level: Any, alternative: int | None) -> Array:
            design = self.data.encode(
                changes.set_to(self.data, table, variable.name, level, alternative)
            )
            logs = probabilities.log_probabilities(design, self.layout, cloud)
            values = np.where(table.available, logs, 0.0) if self.of_log else np.exp(logs)
            return np.einsum("snl,nl->sl", values, shares)

        alternatives = range(len(self.layout.classes)) if variable.is_attribute else [None]
        means = np.array([[mean_at(level, j) for j in alternatives] for level in variable.levels])
        return np.moveaxis((means[1:] - means[0]).reshape(-1, *means.shape[2:]), 0, 2)
