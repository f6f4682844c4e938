"""What the summary of a fit says."""

import numpy as np
import pandas as pd
from scipy import special

from mnpbridge.core.errors import listing
from mnpbridge.core.types import Array
from mnpbridge.data import ranks
from mnpbridge.data.choices import ChoiceData
from mnpbridge.display import error_covariance, over_time, random_coefficients, tables
from mnpbridge.numerics import chains
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Draws
from mnpbridge.posteriors.estimates import Estimates, MixedEstimates, MovingEstimates

NAMES = {
    "exact": "exact draws",
    "pfm": "PFM-B",
    "ep": "EP",
    "laplace": "Laplace",
    "mcmc": "MCMC",
    "mle": "max. likelihood",
}


def coefficient_frame(estimates: Estimates, alpha: float) -> pd.DataFrame:
    """The coefficients, with the columns that the method supports."""
    frame = pd.DataFrame(estimates.spread(alpha)._asdict(), estimates.spec.data.coefficients.index)
    is_fixed = estimates.spec.data.coefficients.is_fixed
    if not estimates.posterior.is_bayesian:
        frame.insert(2, "z", frame["mean"] / frame["sd"].mask(is_fixed))
        frame.insert(3, "p_value", 2 * special.ndtr(-frame["z"].abs()))
    if estimates.chain_table is not None:
        frame[list(chains.NAMES)] = np.where(is_fixed, np.nan, estimates.chain_table).T
    return frame


def report(
    estimates: Estimates, backend: str, fit_rows: list[tuple[str, str]], alpha: float, max_rows: int
) -> tables.Report:
    """`fit_rows` are the header's measures of fit."""
    spec, posterior, data = estimates.spec, estimates.posterior, estimates.spec.data
    is_mle = not posterior.is_bayesian
    frame = coefficient_frame(estimates, alpha)
    body, notes = tables.by_alternative(frame, alpha, is_mle, max_rows)
    if isinstance(estimates, MixedEstimates):
        frame = random_coefficients.sd_frame(estimates, alpha)
        frame.index = pd.Index(random_coefficients.names(estimates))
        body.append(tables.of_estimates("SD across persons", frame, alpha, is_mle))
        if len(frame := random_coefficients.correlation_frame(estimates, alpha)):
            body.append(tables.of_estimates("Correlation across persons", frame, alpha, is_mle))
    if isinstance(estimates, MovingEstimates):
        frame = over_time.drift_frame(estimates, alpha)
        body.append(tables.of_estimates("Drift", frame, alpha, is_mle))
        notes += over_time.notes(estimates)
    if spec.estimates_cov:
        more, remarks = error_covariance.summary_tables(estimates, alpha, max_rows)
        body, notes = body + more, notes + remarks
    left = [
        ("Dep. Variable", data.response),
        ("Method", NAMES[posterior.method]),
        ("Backend", backend),
        ("Prior", spec.prior_label),
        ("Errors", error_covariance.structure(estimates)),
        ("Converged", str(posterior.converged)),
    ]
    right = [
        ("No. Cases", f"{data.nobs:,}"),
        *([("No. Persons", f"{len(data.persons.labels):,}")] if data.persons else []),
        *([] if data.periods is None else [("No. Periods", f"{len(data.periods):,}")]),
        ("No. Classes", str(len(data.classes))),
        ("Base", str(data.classes[data.coefficients.base])),
        *fit_rows,
    ]
    header = left + right + _run_rows(posterior)
    if (spare := len(header) - 2 * len(left)) > 1:  # Keep the two columns level.
        cut = len(header) - spare // 2
        header = left + header[cut:] + header[len(left) : cut]
    return tables.Report(
        "Multinomial Probit Regression Results", header, body, _notes(estimates) + notes
    )


def _run_rows(posterior: Posterior) -> list[tuple[str, str]]:
    shown = {
        "sampler": ("Sampler", "{}"),
        "solver": ("Solver", "{}"),
        "cov_type": ("Covariance Type", "{}"),
        "iterations": ("Iterations", "{:,}"),
        "elbo": ("ELBO", "{:.2f}"),
        "ess_bulk_min": ("Min. Bulk ESS", "{:,.0f}"),
        "rhat_max": ("Max. R-hat", "{:.3f}"),
    }
    rows = [("Draws", f"{len(posterior.draws):,}")] if isinstance(posterior, Draws) else []
    return rows + [
        (name, form.format(posterior.diagnostics[key]))
        for key, (name, form) in shown.items()
        if key in posterior.diagnostics
    ]


def _ranking_note(data: ChoiceData, tiers: Array) -> str:
    (tied, idle), kind = ranks.count_ties(tiers, data.counts), data.layout.response
    ties = "There are no ties."
    if tied:
        whole = f", and in {idle:,} of them all alternatives are tied" * bool(idle)
        ties = f"{tied:,} of the cases have ties{whole}. A tie says nothing of its own order."
    return (
        f"The response is a {kind}: {'lower' if kind == 'rank' else 'higher'} is better. {ties} "
        "Predictions are the probabilities of coming first."
    )


def _notes(estimates: Estimates) -> list[str]:
    posterior, data = estimates.posterior, estimates.spec.data
    layout = data.coefficients
    notes = [f"Warning: {text}" for text in (posterior.failure, *posterior.doubts) if text]
    if data.ranks is not None:
        notes.append(_ranking_note(data, data.ranks))
    if data.dropped:
        notes.append(f"Dropped for missing values: {data.dropped:,} of the cases.")
    for name, values in data.layout.lacking_by_name().items():
        if name in data.table.attributes:
            labels, value = listing(layout.classes[j] for j in values), [*values.values()][0]
            notes.append(f"The attribute {name!r} is absent for {labels}, and taken as {value!r}.")
    if data.sampling is not None:
        notes.append(
            "The sampling weights are scaled to a mean of 1, and the log likelihood is their "
            f"weighted sum. They make the {'persons' if data.persons else 'cases'} worth "
            f"{data.effective_count:,.0f} of equal weight."
        )
    if (kind := posterior.diagnostics.get("cov_type")) in ("robust", "clustered"):
        how = f", clustered by {data.persons.name}" if data.persons and kind == "clustered" else ""
        notes.append(f"The covariance is the robust sandwich{how}.")
    if layout.fixed is not None:
        names = (f"{label}: {term}" for label, term in layout.index[layout.is_fixed])
        notes.append(f"Held fixed, and not estimated: {listing(names)}.")
    if reason := posterior.diagnostics.get("chosen_because"):
        notes.append(f"The method was chosen automatically: {reason}.")
    if posterior.method == "exact" and posterior.chains:
        notes.append(
            "The draws come from a Gibbs sampler and are dependent; their effective size is "
            f"at least {posterior.diagnostics['ess_bulk_min']:,.0f}."
        )
    if layout.random:
        whose = "person" if data.persons else "case, since there is no panel"
        notes.append(
            "Random coefficients are normal, with the means and SDs above, and are drawn once for "
            f"each {whose}. individual_params has each one's own."
        )
    base = layout.classes[layout.base]
    if estimates.scale is not None:
        label = layout.classes[layout.others[estimates.scale[0]]]
        notes.append(
            f"Scale: the error of {label} less that of {base} has variance {estimates.scale[1]:g}."
        )
    elif estimates.spec.estimates_cov:
        notes.append(
            f"The covariance W is that of the errors' differences from {base}, normalised by "
            f"tr(inv(S) W) = {len(layout.others)} with S = I + 11': the scale of independent "
            "errors of variance 1. rescale() gives other scales."
        )
    return notes
