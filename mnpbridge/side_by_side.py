"""`summary_col`: several fits in one table, for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.display import error_covariance, random_coefficients, summary
from mnpbridge.display.columns import Cell, Columns
from mnpbridge.posteriors.estimates import MixedEstimates
from mnpbridge.results import MNProbitResults

_LEVELS = (0.1, 0.05, 0.01)


def summary_col(
    fits: Mapping[Any, MNProbitResults] | Sequence[MNProbitResults],
    *,
    digits: int = 3,
    stars: bool = False,
) -> Columns:
    """A column for each fit, from a dict by name or a list, with their statistics beneath.

    It has `as_text`, `as_html`, `as_csv` and `as_latex`, which gives one booktabs tabular. `digits`
    are decimals, and more where an SD needs them. `stars` marks central intervals of 90%, 95% and
    99% that leave out zero.
    """
    if isinstance(fits, list | tuple):
        fits = {f"({i + 1})": fit for i, fit in enumerate(fits)}
    if not (
        isinstance(fits, Mapping)
        and fits
        and all(isinstance(x, MNProbitResults) for x in fits.values())
    ):
        raise DataError("summary_col takes a list of the results of fit(), or a dict of them.")
    digits = checks.whole_number("digits", digits, least=0, most=15)
    checks.one_of("stars", stars, (False, True))
    notes = [_meaning(list(fits.values()))]
    if stars:
        notes.append("*, **, ***: the central 90%, 95%, 99% interval leaves out zero.")
    for name, fit in fits.items():
        posterior = fit._estimates.posterior
        notes += [f"Warning for {name}: {x}" for x in (posterior.failure, *posterior.doubts) if x]
    cells = [_cells(fit, stars) for fit in fits.values()]
    statistics = [_statistics(fit) for fit in fits.values()]
    return Columns(list(map(str, fits)), cells, statistics, notes, digits)


def _cells(fit: MNProbitResults, stars: bool) -> dict[tuple[str, str], Cell]:
    """By the heading of their block, and their row."""
    estimates, marks = fit._estimates, np.zeros(len(fit.params), int)
    is_fixed = estimates.spec.data.coefficients.is_fixed
    for level in _LEVELS if stars else ():
        ends = fit.conf_int(level)
        marks += ((ends["lower"] > 0) | (ends["upper"] < 0)).to_numpy() & ~is_fixed
    rows = zip(fit.params.index, fit.params, fit.bse, marks, strict=True)
    cells = {(str(label), term): Cell(mean, sd, count) for (label, term), mean, sd, count in rows}
    blocks: dict[str, pd.DataFrame] = {}
    if isinstance(estimates, MixedEstimates):
        blocks["SD across persons"] = fit.random_sd.set_axis(random_coefficients.names(estimates))
        blocks["Correlation across persons"] = random_coefficients.correlation_frame(
            estimates, 0.05
        )
    for heading, frame in blocks.items():
        own = zip(frame.index, frame["mean"], frame["sd"], strict=True)
        cells |= {(heading, str(name)): Cell(mean, sd) for name, mean, sd in own}
    return cells


def _statistics(fit: MNProbitResults) -> dict[str, str]:
    """Blank where one does not apply."""
    estimates = fit._estimates
    data, posterior, scale = estimates.spec.data, estimates.posterior, estimates.scale
    is_mle, others = not posterior.is_bayesian, data.coefficients.others
    # Elsewhere the evidence is simulated, which is for `compare` to ask for.
    has_evidence = (
        posterior.log_evidence is not None and data.sampling is None and fit.method != "pfm"
    )
    return {
        "Method": summary.NAMES[fit.method],
        "Errors": error_covariance.structure(estimates),
        "Base": str(fit.model.base),
        "Scale": f"var({data.classes[others[scale[0]]]}) = {scale[1]:g}" if scale else "",
        "Weights": "" if data.sampling is None else "sampling",
        "Covariance Type": str(fit.diagnostics.get("cov_type", "")),
        "No. Cases": f"{fit.nobs:,}",
        "No. Persons": f"{len(data.persons.labels):,}" if data.persons else "",
        "Log-Likelihood": f"{fit.llf:.2f}",
        "Pseudo R-squ.": "" if np.isnan(fit.prsquared) else f"{fit.prsquared:.3f}",
        "AIC": f"{fit.aic:.2f}" if is_mle else "",
        "BIC": f"{fit.bic:.2f}" if is_mle else "",
        "Log Evidence": f"{fit.log_evidence:.2f}" if has_evidence else "",
    }


def _meaning(fits: list[MNProbitResults]) -> str:
    kinds = {fit.method == "mle" for fit in fits}
    if kinds == {True}:
        return "Standard errors in parentheses."
    rest = "; for maximum likelihood, estimates and standard errors" * (True in kinds)
    return f"Posterior means, with SDs in parentheses{rest}."
