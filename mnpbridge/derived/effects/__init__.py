"""Marginal effects: how the choice probabilities move with each variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, DataError, DataWarning, listing, show, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Label
from mnpbridge.data.design import pair_index
from mnpbridge.data.table import Table
from mnpbridge.derived import (
    over_time,
    probabilities,
    reference_levels,
    table_variables,
    term_slopes,
)
from mnpbridge.derived.effects import summands
from mnpbridge.derived.effects.averages import Averager, Quantity
from mnpbridge.derived.effects.many_classes import averager_for
from mnpbridge.derived.table_variables import At, Variable
from mnpbridge.display import tables
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud

METHODS = {
    "dydx": "change in probability for a unit change",
    "eyex": "elasticity",
    "dyex": "change in probability for a relative change",
    "eydx": "relative change in probability for a unit change",
}
# The whole cloud is run on all cases if this time allows, or if they are at most _FEWEST_CASES.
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
        """A table for each class."""
        frame = self.summary_frame(alpha)
        body, notes = tables.by_alternative(frame, alpha, is_mle=bool(self._cloud.step))
        return tables.Report("Marginal Effects", self._header, body, [*self._notes, *notes])


def marginal_effects(
    estimates: Estimates, at: At, method: str, names: Sequence[str] | None
) -> MarginalEffects:
    """Average the effects over the reference cases, for each value in the cloud."""
    checks.one_of("method", method, list(METHODS))
    known = table_variables.variables_of(estimates.spec.data)
    table, weights = table_variables.reference_cases(estimates.spec.data, known, at)
    estimates = over_time.at(estimates, table.times)
    data, cloud = estimates.spec.data, estimates.cloud
    names = list(known) if names is None else [names] if isinstance(names, str) else names
    variables = [table_variables.find(known, name) for name in names]
    if not variables:
        raise DataError("The model has no variable that varies, and so no effects.")
    references = {
        each.name: reference_levels.reference(data, each) for each in variables if each.levels
    }
    labels = [x for each in variables for x in each.labels(data.classes, references.get(each.name))]
    cells = len(cloud) * len(labels) * len(data.classes)
    checks.require_memory(8 * cells, f"{len(labels):,} effects", "Name some in variables=.")
    of_log = method.startswith("ey")
    # An elasticity exists only where its class is on offer.
    shares = weights[:, None] * (table.available | (not of_log))
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    seconds = 2 * len(cloud) * probabilities.seconds_each(data.coefficients, cloud)
    few = max(_CLOUD_SECONDS / seconds, _FEWEST_CASES)
    averager = averager_for(estimates, weights, shares, of_log, few)
    numeric = [each for each in dict.fromkeys(variables) if not each.levels]
    effects = _derivatives(averager, data, table, numeric, method.endswith("ex")) if numeric else {}
    for name, reference in references.items():
        effects[name] = _discrete(averager, data, table, known[name], reference)
    averager.warn_if_rough("the effects")
    notes = [f"{method}: {METHODS[method]}."]
    if method == "eyex":
        notes.append(
            "These are the means of the cases' own elasticities, in which an unlikely choice "
            "counts as much as a likely one. For those of the market shares, use elasticities()."
        )
    if data.coefficients.random:
        notes.append("The probabilities are the population's, over all values of the tastes.")
    if data.coefficients.moving:
        notes.append("Each case has the coefficients of its own time.")
    notes += table_variables.notes_on_time(data, names)
    if averager.has_sampled:
        notes.append(averager.sampling_note)
    if any(each.is_attribute and each.name in data.layout.lacking_by_name() for each in variables):
        notes.append("Where an attribute is absent, its effect is that at the value of absent=.")
    if references:
        listed = ", ".join(f"{name} = {show(level)}" for name, level in references.items())
        notes.append(f"A factor's effect is the discrete change from its reference: {listed}.")
    header = ("Dep. Variable", data.response), ("Method", method), ("At", table_variables.place(at))
    is_kept = np.concatenate([each.can_move(table) for each in variables])
    labels = list(compress(labels, is_kept))
    classes = np.repeat(np.arange(len(data.classes)), len(labels))
    index = pair_index(data.classes, classes, labels * len(data.classes))
    values = np.concatenate([effects[each.name] for each in variables], axis=2)[:, :, is_kept]
    return MarginalEffects(cloud, values.reshape(len(cloud), -1), index, header, tuple(notes))


def _derivatives(
    averager: Averager, data: ChoiceData, table: Table, variables: list[Variable], relative: bool
) -> dict[str, Array]:
    """(S, L, E) for each numeric variable."""
    plain = [each for each in variables if each.column is not None and not each.is_attribute]
    kind = summands.Derivatives
    if data.coefficients.random:
        plain, kind = [], summands.MixedDerivatives
    elif data.coefficients.moving:
        plain = []
    others = [each for each in variables if each not in plain]
    moves = [term_slopes.finite(data, table, each, relative) for each in others]
    columns = np.array([each.column for each in plain], int)

    def summand(rows: Array | slice) -> summands.Derivatives:
        design = data.design.take(rows) if table is data.table else data.encode(table.take(rows))
        return kind(
            design, data.coefficients, averager.of_log, columns, relative,
            tuple(slopes.design(rows) for slopes, _ in moves),
            tuple(each.is_attribute for each in others),
        )  # fmt: skip

    labels = [each.labels(data.classes) for each in plain + others]
    ends, names = np.cumsum([len(each) for each in labels]), np.concatenate(labels)
    values = averager.average(Quantity(summand, int(ends[-1])))
    is_steep = np.concatenate([np.zeros(len(plain), bool), *(steep for _, steep in moves)])
    if is_steep.any():
        values[:, :, is_steep] = np.nan
        warn(
            f"The derivative in {listing(names[is_steep])} is infinite for some cases, as that of "
            "a root is at zero, so the effect is NaN. Use at=, or method='dyex' or 'eyex'.",
            AccuracyWarning,
        )
    is_flat = (values == 0).all(axis=(0, 1)) & (np.arange(len(names)) >= len(plain))
    is_flat &= np.concatenate([each.can_move(table) for each in plain + others])
    if is_flat.any() and not relative and not averager.of_log:
        warn(
            f"The derivative in {listing(names[is_flat])} is zero, as it is for a variable "
            "that enters only in steps. Make such a variable a factor, or compare predictions.",
            DataWarning,
        )
    parts = np.split(values, ends[:-1], axis=2)
    return {each.name: part for each, part in zip(plain + others, parts, strict=True)}


def _discrete(
    averager: Averager, data: ChoiceData, table: Table, variable: Variable, reference: Label
) -> Array:
    """(S, L, E): by level, then by the alternative whose attribute moves."""

    def at(level: Label, alternative: int | None) -> Quantity:
        def summand(rows: Array | slice) -> summands.Probabilities:
            some = table_variables.set_to(data, table.take(rows), variable.name, level, alternative)
            return summands.Probabilities(data.encode(some), data.coefficients, averager.of_log)

        return Quantity(summand)

    found = []
    for j in range(len(data.classes)) if variable.is_attribute else [None]:
        base, others = at(reference, j), [x for x in variable.levels if x != reference]
        found.append(np.concatenate([averager.average(at(x, j), base) for x in others], axis=2))
    return np.stack(found, axis=3).reshape(*found[0].shape[:2], -1)
