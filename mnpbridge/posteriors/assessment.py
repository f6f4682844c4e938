"""The checks of a fit that concern the reported coefficients, and so no solver can make."""

from dataclasses import replace

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference import ep
from mnpbridge.inference.posterior import Posterior
from mnpbridge.posteriors.estimates import Estimates

# What `fit` promises, 5% of an SD and 0.05 SD in a mean, less a little for the judge's own error.
_SD_LIMIT, _MEAN_LIMIT = 0.045, 0.045
_MAX_RHAT = 1.05
# With 200 independent draws an SD has a standard error of 5%, and a mean one of 0.07 SD.
_MIN_EFFECTIVE_SIZE = 200


def assessed(estimates: Estimates) -> Estimates:
    """The estimates with their diagnostics and doubts completed."""
    posterior = estimates.posterior
    if posterior.method == "pfm":
        posterior = replace(posterior, doubts=posterior.doubts + _doubts_of_pfm(estimates))
    elif posterior.chains:
        posterior = _with_chain_checks(estimates)
    elif posterior.draws is not None and len(posterior.draws) < _MIN_EFFECTIVE_SIZE:
        posterior = replace(posterior, doubts=(_too_few(len(posterior.draws)),))
    checked = replace(estimates, posterior=posterior)
    vars(checked)["chain_table"] = estimates.chain_table
    return checked


def covariance_entries(estimates: Estimates) -> Array:
    """(S, k): the entries of an estimated Ω that vary, over its cloud."""
    rows, columns = np.tril_indices(len(estimates.error_cov))
    entries = estimates.joint.error_covs[:, rows, columns]
    return entries[:, np.ptp(entries, axis=0) > 1e-12]


def _doubts_of_pfm(estimates: Estimates) -> tuple[str, ...]:
    """Linear response shows for free that SDs are too small. To show they are not takes EP."""
    posterior = estimates.posterior
    assert posterior.response_cov is not None
    ratio = (estimates.sd / np.sqrt(estimates.spec.basis.variances(posterior.response_cov))).min()
    if ratio < 1 - _SD_LIMIT:
        return (
            f"PFM-B's SDs are up to {1 - ratio:.0%} too small here, and so are its intervals. "
            "Use cov_type='linear_response' or method='ep'.",
        )
    judge = replace(estimates, posterior=ep.approximate(estimates.spec.problem, tol=0.01))
    error = np.abs(estimates.sd / judge.sd - 1).max()
    shift = (np.abs(estimates.mean - judge.mean) / judge.sd).max()
    if judge.posterior.doubts:
        return ("The posterior is far from Gaussian, so PFM-B may be well off. Use method='mcmc'.",)
    if error > _SD_LIMIT or shift > _MEAN_LIMIT:
        return (
            f"PFM-B's means are up to {shift:.2f} SD off here, and its SDs up to {error:.0%}. "
            "Use method='ep' or 'mcmc'.",
        )
    return ()


def _with_chain_checks(estimates: Estimates) -> Posterior:
    posterior, table = estimates.posterior, estimates.chain_table
    assert table is not None
    if estimates.spec.estimates_cov:
        table = np.hstack([table, estimates.diagnose(covariance_entries(estimates))])
    bulk, tail, rhat = float(table[1].min()), float(table[2].min()), float(table[3].max())
    failure = (
        f"The chains disagree (R-hat {rhat:.3g}, above {_MAX_RHAT}). Raise warmup, thin or draws."
    )
    is_short = rhat > _MAX_RHAT or min(bulk, 2 * tail) < _MIN_EFFECTIVE_SIZE
    return replace(
        posterior,
        converged=rhat <= _MAX_RHAT,
        failure=failure if rhat > _MAX_RHAT else "",
        doubts=(_too_few(min(bulk, tail)),) if is_short else (),
        diagnostics={
            **posterior.diagnostics, "ess_bulk_min": bulk, "ess_tail_min": tail, "rhat_max": rhat,
        },
    )  # fmt: skip


def _too_few(effective: float) -> str:
    return (
        f"The effective sample size is only {effective:,.0f}, so the means and SDs have a large "
        "Monte Carlo error. Ask for more draws."
    )
