"""The persons' log likelihoods, with their tastes integrated out."""

from collections.abc import Iterator

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference.laplace.surface import Evaluation, Pair, Scores
from mnpbridge.inference.mixed import simulation
from mnpbridge.inference.mixed.sites import Sites
from mnpbridge.inference.mixed.space import Space
from mnpbridge.numerics import stacks
from mnpbridge.orthant import batch, rankings
from mnpbridge.problem.panel import Panel
from mnpbridge.threads import parallel

# For one log likelihood: the standard error that is aimed at, and a forecast on one core.
_VALUE_ERROR, _VALUE_SECONDS = 0.01, 3.0
_MOST_DRAWS = 2**14


class Likelihood:
    """At natural coordinates. `adapt` must come first, and again after a long move.

    A person's draws depend on their entry of `keys` alone. `longest` bounds the cases of a run.
    """

    fewest_draws, rounding, roughness = 16, 0.0, 0.0

    def __init__(self, panel: Panel, keys: Array | None = None, longest: int = 4000) -> None:
        problem, self.panel, self._space = panel.problem, panel, Space.of(panel)
        cells = len(problem) * problem.dim * (problem.size + len(panel.groups) + problem.dim + 3)
        checks.require_memory(2 * cells, "A model with random coefficients", "Use fewer terms.")
        #: With one case a person, the tastes only add to the covariance of the errors.
        self.is_exact = len(panel) == len(problem) and problem.dim <= batch.MAX_EXACT_DIM
        # The paths' variance changes with Ω, which bends the surface by several times the noise.
        self.count, self.bending = float(len(panel)), 2.0 if panel.estimates_cov else 1.0
        self._weights = 1.0 if panel.weights is None else panel.weights
        runs = panel.runs(np.clip(len(problem) / 2, 500, longest))
        own = np.arange(len(panel)) if keys is None else keys
        self.runs = parallel.each(lambda run: Run(panel, run, own[run], self._space), runs)

    def seconds(self, draws: int) -> float:
        """A forecast for one evaluation, on one core."""
        return (
            1.5e-6 * len(self.panel) + 2e-4 if self.is_exact else self.forecast(self.panel, draws)
        )

    @staticmethod
    def forecast(panel: Panel, draws: int) -> float:
        """Likewise, where it is simulated."""
        paths = np.diff(panel.starts) @ simulation.paths_for(panel) / len(panel.problem)
        return (
            panel.problem.constraints * paths * (draws + 12) * (7e-9 + 2e-10 * len(panel.groups))
            + 2e-4
        )

    def adapt(self, natural: Array, for_draws: bool = False) -> None:
        """Suit the proposals to these parameters."""
        if for_draws or not self.is_exact:
            parallel.each(lambda run: run.adapt(natural), self.runs)

    def evaluate(self, natural: Array, draws: int, key: int, gradients: bool = True) -> Scores:
        """With a power of two of draws a person. The same key gives a smooth function."""
        return self._weighted(self._simulated(natural, draws, key, gradients))

    def _weighted(self, scores: Scores) -> Scores:
        """Last of all, since estimates are pooled as probabilities."""
        return Scores(*(each * self._weights for each in scores))

    def _simulated(self, natural: Array, draws: int, key: int, gradients: bool) -> Scores:
        def part(run: Run) -> Scores:
            if self.is_exact:
                return run.exactly(natural, gradients)
            blocks = run.blocks(natural, draws, key, gradients)
            total = next(blocks)[0]
            for count, (block, _) in enumerate(blocks, 2):
                total = total.pooled(block, 1 / count)
            return total

        parts = zip(*parallel.each(part, self.runs), strict=True)
        return Scores(*(np.concatenate(each, axis=-1) for each in parts))

    def pair(self, natural: Array, draws: int) -> Pair:
        """Person by person."""
        first, second = (self._simulated(natural, draws, key, True) for key in (0, 1))
        found = Pair.of(first, second, self._weights)
        return found._replace(unbiased=self._weighted(found.unbiased))

    def information(self, at: Evaluation, natural: Array, jacobian: Array, draws: int) -> Array:
        """Few persons would leave the outer products of their scores singular."""
        problem, scores = self.panel.problem, at.scores - at.scores.mean(axis=1, keepdims=True)
        scores /= np.sqrt(self._weights)
        information, size = scores @ scores.T + np.eye(len(scores)), problem.size
        information[:size, :size] += 0.02 * problem.noise_gram() * len(self.panel) / len(problem)
        return information

    def precisely(self, natural: Array) -> tuple[Array, float]:
        """(P,) log likelihoods, and the standard error of their sum."""
        # The log of an average is biased, by an amount that adds up over the persons.
        draws = 2 ** int(np.clip(np.ceil(np.log2(len(self.panel)) / 2), 8, 10))
        while True:
            first, second = (self._simulated(natural, draws, key, False) for key in (2, 3))
            error = float(np.linalg.norm(self._weights * (first.log_probs - second.log_probs)) / 2)
            room = min(_MOST_DRAWS / draws, _VALUE_SECONDS / (2 * self.seconds(draws)))
            if error <= _VALUE_ERROR or room < 2:
                mean = (first.log_probs + second.log_probs) / 2
                return self._weights * (2 * first.pooled(second).log_probs - mean), error
            draws *= 2 ** int(min(np.ceil(1.5 * np.log2(error / _VALUE_ERROR)), np.log2(room)))


def log_likelihood(panel: Panel, cov: Array) -> float:
    """At θ = 0, the panel's own Ω, and this W in the user's units."""
    inverse = np.linalg.inv(panel.mixing)
    values, vectors = np.linalg.eigh(inverse @ cov @ inverse.T)  # It may be singular.
    root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0.0))).T).R.T
    natural = np.hstack([np.zeros(panel.problem.size), *root, *np.eye(len(panel.problem.mix))])
    likelihood = Likelihood(panel)
    likelihood.adapt(natural)
    return float(likelihood.precisely(natural)[0].sum())


class Run:
    """Some neighbouring persons: the work of one thread."""

    def __init__(self, whole: Panel, persons: slice, keys: Array, space: Space) -> None:
        self.persons, self.keys, self._space = persons, keys, space
        self.panel = panel = whole.take(persons)
        self.sites, contrasts = Sites(panel), panel.problem.contrasts
        self._cases = simulation.Cases(
            panel.starts,
            keys,
            simulation.paths_for(panel),
            panel.problem.rows(),
            self.sites.rows,
            panel.problem.offset,
            np.ascontiguousarray(contrasts.pattern),
            contrasts.matrices @ space.frame,
            contrasts.sizes,
            np.tile(np.arange(contrasts.dim, dtype=np.int16), (len(panel.problem), 1)),
            np.zeros((len(panel.problem) * (contrasts.tiers is not None), contrasts.dim)),
            contrasts.tiers,
        )

    def adapt(self, natural: Array) -> None:
        """New sites, and a new order of each case's rivals or new tilts of its ranking."""
        (theta, root, error_root), cases = self._space.split(natural), self._cases
        contrasts, full_root = self.panel.problem.contrasts, self._space.frame @ error_root
        self.sites.adapt(theta, root, error_cov := full_root @ full_root.T)
        self.sums = self.sites.sums(cases.fixed_rows)
        margins = cases.fixed_rows @ theta + cases.offset + self.sites.shifts()
        if contrasts.tiers is not None:
            ranked = contrasts.rankings(margins, error_cov, self.panel.problem.keys)
            cases.tilts[...] = rankings.find_tilts(ranked)
            return
        bounds = (
            margins / contrasts.by_case(np.einsum("mjj->mj", contrasts.noise(error_cov))) ** 0.5
        )
        bounds[contrasts.by_case(contrasts.padding)] = np.inf
        cases.order[...] = bounds.argsort(axis=1)

    def blocks(
        self, natural: Array, draws: int, key: int, gradients: bool, keeps_draws: bool = False
    ) -> Iterator[tuple[Scores, Array]]:
        """The estimates from each block of draws; on request with the tastes and their weights."""
        (theta, root, error_root), count = self._space.split(natural), len(self.panel)
        points = simulation.points(len(root), draws)
        work = simulation.scratch(self._cases, points.shape[2], error_root)
        for block in points:
            scores = Scores(np.empty(count), np.zeros((len(natural) * gradients, count)))
            by_theta, by_root, by_errors = (np.empty((0,) * rank) for rank in (2, 3, 3))
            if gradients:
                by_theta, by_root, by_errors = self._space.split(scores.gradients)
            by_errors = by_errors[: len(by_errors) * self.panel.estimates_cov]
            tastes = np.empty((count * keeps_draws, len(root) + 1, points.shape[2]))
            found = simulation.Found(scores.log_probs, by_theta, by_root, by_errors, tastes)
            simulation.simulate(self._cases, self.sums, theta, root, block, key, found, work)
            yield scores, tastes

    def exactly(self, natural: Array, gradients: bool) -> Scores:
        """For one case a person. The gradient of log P in its covariance is (G + ggᵀ)/2."""
        (theta, root, error_root), cases = self._space.split(natural), self._cases
        problem, contrasts = self.panel.problem, self.panel.problem.contrasts
        rows = cases.taste_rows, contrasts.by_case(cases.contrasts)
        loadings = rows[0] @ root, rows[1] @ error_root
        cov = contrasts.by_case(contrasts.padding)[:, :, None] * np.eye(problem.dim)
        cov = cov + sum(each @ each.swapaxes(1, 2) for each in loadings)
        orthants = problem.orthants(cases.fixed_rows @ theta + cases.offset, cov)
        if not gradients:
            return Scores(batch.log_prob(orthants), np.empty((0, len(problem))))
        log_probs, slope, hessian = batch.derivatives(orthants)
        hessian += slope[:, :, None] * slope[:, None, :]
        parts = [stacks.apply(cases.fixed_rows.swapaxes(1, 2), slope)]
        parts += [x.swapaxes(1, 2) @ hessian @ y for x, y in zip(rows, loadings, strict=True)]
        return Scores(log_probs, np.hstack([x.reshape(len(slope), -1) for x in parts]).T)
