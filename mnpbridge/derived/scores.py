"""How well a fit predicts cases that have a response."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnpbridge.core.errors import DataError, DataWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.data import observed, weights
from mnpbridge.data.choices import ChoiceData, NewCases
from mnpbridge.display import tables

# Probabilities this close, as a ratio, are tied for the first place.
_TIED = 1e-9
_FIRST_PLACE = (
    "Only the first place of each ranking is scored. Where alternatives are tied for it, any of "
    "them counts. A case that is all tied is left out."
)


class Answered(NamedTuple):
    """Cases with their choices. One that is incomplete has none."""

    cases: NewCases
    choices: Array  # (n, L) counts, as the response has them
    repeats: Array  # (n,) frequency weights
    sampling: Array | None  # (n,) with a mean of one
    #: Whether `choices` are the shares of the first place, which alternatives may be tied for.
    is_ranked: bool

    @property
    def weighted(self) -> Array:
        """(n, L) with both kinds of weight."""
        return (
            self.choices * (self.repeats * (1 if self.sampling is None else self.sampling))[:, None]
        )


@dataclass(frozen=True, repr=False)
class Score(tables.Displayable):
    """The predictions of some cases against their choices."""

    #: The weighted sum of the logs of the probabilities of what was chosen.
    log_score: float
    #: The weighted share of the choices that were the most probable. A tie counts in part.
    hit_rate: float
    #: The number of choices, with their repeats.
    nobs: int
    #: Each case's own log score, without weights; NaN for an incomplete one.
    pointwise: pd.Series
    #: Whether the response is a ranking, of which the first place is scored.
    is_ranked: bool = False

    def summary(self) -> tables.Report:
        """As a table."""
        header = [
            ("No. Cases", f"{self.nobs:,}"),
            ("Hit Rate", f"{self.hit_rate:.3f}"),
            ("Log Score", f"{self.log_score:.2f}"),
            ("Mean Log Score", f"{self.log_score / self.nobs:.4f}"),
        ]
        return tables.Report("Predictive Score", header, [], [_FIRST_PLACE] * self.is_ranked)


def split(data: ChoiceData, given: Any) -> tuple[Any, Any]:
    """The response and the table, of which only a model made from arrays has the first."""
    is_pair = data.formula is None and isinstance(given, tuple) and len(given) == 2
    return given if is_pair else (None, given)


def read(data: ChoiceData, endog: Any, table: Any, stated: Any) -> Answered:
    """`stated` weights replace the sampling weights."""
    if table is None:
        cases, choices = data.new_cases(None), observed.fitted(data)
        repeats = np.ones(len(choices)) if data.layout.response == "count" else choices.sum(axis=1)
        choices, rows = choices / repeats[:, None], None
        if data.ranks is not None:
            choices = observed.first_places(data.ranks)
        sampling = None if data.sampling is None else data.sampling[data.distinct]
    else:
        new = data.read(table)
        cases, choices, rows = data.encoded(new), observed.choices(data, new, endog), new.rows
        repeats, sampling, lost = observed.own_weights(data, new)
        observed.warn_of_lost_weights(lost if stated is None else [])
    if stated is not None:
        sampling = weights.stated(rows, cases.index, stated)
    total = choices.sum(axis=1) * repeats
    is_whole = cases.complete & ~np.isnan(total * (1 if sampling is None else sampling))
    choices, repeats = np.where(is_whole[:, None], choices, 0.0), np.nan_to_num(repeats)
    if not (is_whole & (total * (1 if sampling is None else sampling) > 0)).any():
        wanted = "a response" if data.ranks is None else "a ranking that is not all tied"
        raise DataError(f"No case is complete and has {wanted}, so there is nothing to score.")
    if not is_whole.all():
        count = np.count_nonzero(~is_whole)
        warn(f"Left out {count:,} of {len(is_whole):,} cases for missing values.", DataWarning)
    if sampling is not None:
        sampling = np.where(is_whole, sampling, 0.0)
        sampling = sampling / np.average(sampling, weights=np.where(is_whole, total, 0.0))
    return Answered(cases, choices, repeats, sampling, data.ranks is not None)


def score(answered: Answered, predicted: Array) -> Score:
    """From (n, L) probabilities."""
    choices, weighted = answered.choices, answered.weighted
    logs, counted = np.log(np.where(choices > 0, predicted, 1.0)), weighted
    if answered.is_ranked:
        logs = np.log(np.where(choices.any(axis=1), (predicted * (choices > 0)).sum(1), 1.0))[
            :, None
        ]
        counted = weighted.sum(axis=1, keepdims=True) * (choices > 0)
    is_top = predicted >= (1 - _TIED) * predicted.max(axis=1, keepdims=True)
    hits = (counted * is_top).sum(axis=1) / np.maximum(is_top.sum(axis=1), 1)
    pointwise = np.where(choices.any(axis=1), (choices * logs).sum(axis=1), np.nan)
    return Score(
        float((weighted * logs).sum()),
        float(hits.sum() / weighted.sum()),
        round(choices.sum(axis=1) @ answered.repeats),
        pd.Series(pointwise, answered.cases.index, name="log_score"),
        answered.is_ranked,
    )


def confusion(answered: Answered, predicted: Array, labels: pd.Index) -> pd.DataFrame:
    """The choices by their observed and their most probable class, which is the first in a tie."""
    likeliest = np.nan_to_num(predicted).argmax(axis=1)
    table = np.array([np.bincount(likeliest, own, len(labels)) for own in answered.weighted.T])
    table = table.astype(int) if answered.sampling is None and not answered.is_ranked else table
    return pd.DataFrame(table, labels.rename("observed"), labels.rename("predicted"))
