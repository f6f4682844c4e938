"""Draws for ArviZ and for R."""

from typing import Any

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference import by_person
from mnpbridge.inference.laplace import at_estimate, density_ratio, guesses
from mnpbridge.inference.mixed.posteriors import Mixed
from mnpbridge.inference.point_posteriors import OfPoints
from mnpbridge.orthant import batch
from mnpbridge.posteriors.estimates import Estimates, MovingEstimates
from mnpbridge.posteriors.parameter_cloud import Cloud, FactorCloud
from mnpbridge.r import session
from mnpbridge.threads import parallel


def to_arviz(estimates: Estimates, log_likelihood: bool) -> Any:
    """An InferenceData under ArviZ 0.x, and a DataTree under 1.x."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Run: pip install arviz") from None

    cloud, data = _draws(estimates), estimates.spec.data
    # Independent draws can be cut into chains at will, and R-hat wants several.
    chains = estimates.posterior.chains or (1 if len(cloud) % 4 else 4)
    others = [str(data.classes[i]) for i in data.coefficients.others]
    groups = {"posterior": {"beta": cloud.beta}}
    coords: dict[str, Any] = {"coefficient": _names(estimates)}
    dims = {"beta": ["coefficient"]}
    if estimates.spec.estimates_cov:
        groups["posterior"]["error_cov"] = cloud.error_covs[:, : len(others), : len(others)]
        coords |= {"row": others, "column": others}
        dims["error_cov"] = ["row", "column"]
    if isinstance(cloud, FactorCloud):
        parts, coords["alternative"] = _parts(cloud, estimates), list(map(str, data.classes))
        groups["posterior"]["error_sd"], dims["error_sd"] = parts[:, :, 0], ["alternative"]
        if parts.shape[2] > 1:
            groups["posterior"]["error_loading"] = parts[:, :, 1:]
            coords["factor"] = np.arange(1, parts.shape[2])
            dims["error_loading"] = ["alternative", "factor"]
    if random := data.coefficients.random:
        sd, corr = _tastes(cloud, len(random.at))
        names = [coords["coefficient"][at] for at in random.at]
        groups["posterior"]["random_sd"], dims["random_sd"] = sd, ["random"]
        coords["random"] = names
        if len(set(random.groups)) < len(names):
            groups["posterior"]["random_corr"], dims["random_corr"] = corr, ["random", "other"]
            coords["other"] = names
    if isinstance(estimates, MovingEstimates):
        if log_likelihood:
            raise ValueError("A fit with dynamic= exports no pointwise log likelihood. Use loo().")
        if drifts := _drifts(estimates):
            groups["posterior"]["drift"] = np.column_stack(list(drifts.values()))
            coords["term"], dims["drift"] = list(drifts), ["term"]
    if log_likelihood and not estimates.posterior.is_bayesian:
        raise ValueError("A maximum-likelihood fit has no posterior to compute this from.")
    if log_likelihood:
        data.require_unweighted("The pointwise log likelihood", "Export the draws alone.")
    if log_likelihood and isinstance(posterior := estimates.posterior, Mixed):
        labels, unit = estimates.spec.person_labels, "person" if data.persons else "case"
        what = "The log likelihood"
        checks.require_memory(3 * len(cloud) * len(posterior.panel), what, "Use loo().")
        points, log_probs = posterior.typical(len(cloud)), by_person.of_mixed(posterior).log_probs
        found = parallel.each(lambda row: log_probs(points[row], row), range(len(points)))
        groups["log_likelihood"] = {"choice": np.array(found)}
        is_plain = len(labels) == len(posterior.panel) and labels.is_unique and labels.nlevels == 1
        coords[unit] = labels.to_numpy() if is_plain else np.arange(len(posterior.panel))
        dims["choice"] = [unit]
    elif log_likelihood:
        cases = np.repeat(np.arange(len(data.weights)), data.weights.astype(int))
        checks.require_memory(3 * len(cloud) * len(cases), "The log likelihood", "Use loo().")
        groups["log_likelihood"] = {"choice": _log_likelihoods(estimates, cloud)[:, cases]}
        labels = data.table.index[cases]
        is_plain = labels.is_unique and labels.nlevels == 1
        coords["case"] = labels.to_numpy() if is_plain else np.arange(len(cases))
        dims["choice"] = ["case"]
    shaped: dict[str, Any] = {
        group: {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in members.items()}
        for group, members in groups.items()
    }
    from_dict: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):  # The call of 1.x runs there too, and returns nonsense.
        return from_dict(**shaped, coords=coords, dims=dims)
    return from_dict(shaped, coords=coords, dims=dims)


def to_r(estimates: Estimates) -> Any:
    """An rpy2 object of coda's class `mcmc` or `mcmc.list`, which takes no coda to make."""
    cloud, names, layout = _draws(estimates), _names(estimates), estimates.spec.data.coefficients
    values = cloud.beta
    if estimates.spec.estimates_cov:
        rows, columns = np.triu_indices(len(layout.others))
        labels = [layout.classes[i] for i in layout.others]
        names += [f"error_cov[{labels[j]},{labels[k]}]" for j, k in zip(rows, columns, strict=True)]
        values = np.hstack([values, cloud.error_covs[:, rows, columns]])
    if isinstance(cloud, FactorCloud):
        parts, factors = _parts(cloud, estimates), range(1, cloud.parts.shape[2])
        names += [f"error_sd[{label}]" for label in layout.classes]
        names += [f"error_loading[{label},{m}]" for m in factors for label in layout.classes]
        values = np.hstack([values, parts.swapaxes(1, 2).reshape(len(parts), -1)])
    if random := layout.random:
        (sd, corr), own = _tastes(cloud, len(random.at)), [names[at] for at in random.at]
        rows, columns = np.nonzero(np.triu(random.groups[:, None] == random.groups, 1))
        names += [f"random_sd[{name}]" for name in own]
        names += [f"random_corr[{own[j]},{own[k]}]" for j, k in zip(rows, columns, strict=True)]
        values = np.hstack([values, sd, corr[:, rows, columns]])
    if isinstance(estimates, MovingEstimates):
        drifts = _drifts(estimates)
        names += [f"drift[{term}]" for term in drifts]
        values = np.column_stack([values, *drifts.values()])
    return session.call("as_chains", values, names, max(estimates.posterior.chains, 1))


def _log_likelihoods(estimates: Estimates, cloud: Cloud) -> Array:
    """(S, n), for the summary's cloud."""
    if at_estimate.is_simulated(posterior := estimates.posterior):
        ratio = density_ratio.of(guesses.of(posterior), lambda _: None)
        points = (
            posterior.typical(len(cloud)) if isinstance(posterior, OfPoints) else posterior.held
        )
        return np.array(list(ratio.imap(ratio.log_probs, list(points))))

    def evaluate(rows: slice) -> Array:
        some = cloud.take(rows)
        return estimates.spec.log_likelihoods(some.beta, some.error_covs, batch.AVERAGED)

    parts = parallel.slices(len(cloud), 2**16 / estimates.spec.data.weights.sum())
    return np.concatenate(parallel.each(evaluate, parts))


def _parts(cloud: FactorCloud, estimates: Estimates) -> Array:
    """Own SDs and loadings, with the classes in the user's order."""
    layout = estimates.spec.data.coefficients
    return cloud.parts[:, np.argsort([*layout.others, layout.base])]


def _tastes(cloud: Cloud, size: int) -> tuple[Array, Array]:
    """The SDs and correlations of the random coefficients."""
    covs = cloud.error_covs[:, -size:, -size:]
    sd = np.sqrt(np.einsum("sjj->sj", covs))
    return sd, covs / (sd[:, :, None] * sd[:, None, :])


def _drifts(estimates: MovingEstimates) -> dict[str, Array]:
    """The estimated ones, draw by draw with the summary's cloud."""
    spec, draws = estimates.spec, estimates.held_drifts
    return {spec.terms[j]: draws[:, j] for j in spec.series.estimated}


def _draws(estimates: Estimates) -> Cloud:
    if (posterior := estimates.posterior).is_bayesian:
        return estimates.summary_cloud
    return estimates.sample(posterior.count, np.random.default_rng(posterior.key))


def _names(estimates: Estimates) -> list[str]:
    return [f"{alternative}:{term}" for alternative, term in estimates.spec.data.coefficients.index]
