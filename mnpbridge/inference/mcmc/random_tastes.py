"""What persons' tastes add to the log posterior of `simulated_likelihood`.

A point goes on with the parameters of W, and then with every person's ε of `person_gaussians`,
taste by taste. So Hamiltonian moves see a posterior that is nearly standard normal in ε.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import routine
from mnpbridge.core.types import Array
from mnpbridge.inference import person_gaussians, taste_parameters
from mnpbridge.inference.mcmc.case_segments import Target
from mnpbridge.inference.person_gaussians import Gaussians, SiteSums
from mnpbridge.numerics.vectors import add_multiple, add_product, add_rows, add_up, copy, dot, fill
from mnpbridge.problem.panel import Panel

_WHITE, _ETA, _TASTE, _BY_TASTE, _BY_ETA = range(5)


class Tastes(NamedTuple):
    """The model, in the order of a `Target`, and then the memory of one chain."""

    rows: Array  # B, (r, d·n)
    owners: Array  # (n,)
    groups: Array
    scales: Array
    powers: Array
    centres: Array
    mixing: Array
    sums: SiteSums
    first: int  # where the parameters of W start
    gaussians: Gaussians
    roots: Array  # (2, r, r) L, and the gradient in it
    by_person: Array  # (5, r, P)
    by_theta: Array  # (q, P)
    by_case: Array  # (n,)
    totals: Array  # (2, r, P) of the persons' coefficients and their squares, over the moves


def for_chains(panel: Panel, target: Target, sums: SiteSums, chains: int) -> list[Tastes]:
    """One for each chain."""
    size, count, problem = len(panel.groups), len(panel), panel.problem
    rows = np.ascontiguousarray(panel.rows().reshape(-1, size)[target.cells].T)
    owners = panel.owners[target.cells[: len(problem)] // problem.dim].astype(np.uint64)
    powers, first = taste_parameters.prior_powers(panel.groups), problem.size + target.error_count
    model = rows, owners, panel.groups, panel.scales, powers, panel.centres, panel.mixing
    shapes = (
        (2, size, size),
        (5, size, count),
        (problem.size, count),
        (len(problem),),
        (2, size, count),
    )
    return [
        Tastes(*model, sums, first, person_gaussians.workspace(size, count), *map(np.zeros, shapes))
        for _ in range(chains)
    ]


@routine
def add_margins(of: Tastes, point: Array, margins: Array) -> float:
    """Add B u. Returns the log prior of η, with the Jacobian that leads to ε."""
    (_, size, count), cases, root = of.by_person.shape, len(of.owners), of.roots[0]
    white, eta, tastes = of.by_person[_WHITE], of.by_person[_ETA], of.by_person[_TASTE]
    last = len(point) - size * count
    taste_parameters.unpack(point[of.first : last], of.groups, root)
    person_gaussians.condition(of.sums, point, root, of.gaussians)
    for j in range(size):
        copy(of.gaussians.centre[j], white[j], count)
        add_multiple(white[j], 1.0, point[last + j * count :], count)
    person_gaussians.times_transpose(of.gaussians.inverse, white, eta)
    value, by_case, owners = add_up(of.gaussians.log_volume, count), of.by_case, of.owners
    for j in range(size):
        value -= 0.5 * dot(eta[j], eta[j], count)
        taste = tastes[j]
        fill(taste, 0.0, count)
        add_rows(taste, root[j], eta, j + 1, count)
        for i in range(cases):
            by_case[i] = taste[owners[i]]
        for start in range(0, len(margins), cases):
            add_product(margins[start:], 1.0, of.rows[j, start:], by_case, cases)
    return value


@routine
def pull_back(of: Tastes, point: Array, adjoints: Array, gradient: Array) -> float:
    """From the gradient in the margins, complete `gradient`. Returns the log prior of W."""
    (_, size, count), cases, root = of.by_person.shape, len(of.owners), of.roots[0]
    eta, by_taste, by_eta = of.by_person[_ETA], of.by_person[_BY_TASTE], of.by_person[_BY_ETA]
    work, last, by_case, owners = of.gaussians, len(point) - size * count, of.by_case, of.owners
    for j in range(size):
        fill(by_case, 0.0, cases)
        for start in range(0, len(adjoints), cases):
            add_product(by_case, 1.0, of.rows[j, start:], adjoints[start:], cases)
        total = by_taste[j]
        fill(total, 0.0, count)
        for i in range(cases):
            total[owners[i]] += by_case[i]
    for j in range(size):
        fill(by_eta[j], 0.0, count)
        add_multiple(by_eta[j], -1.0, eta[j], count)
        for k in range(j, size):
            add_multiple(by_eta[j], root[k, j], by_taste[k], count if root[k, j] else 0)
    person_gaussians.times_inverse(work.inverse, by_eta, work.by_white)
    for j in range(size):
        copy(work.by_white[j], gradient[last + j * count :], count)
        for k in range(j + 1):
            fill(work.by_root[j, k], 0.0, count)
            add_product(work.by_root[j, k], 1.0, by_taste[j], eta[k], count)
            fill(work.by_spread[j, k], 0.0, count)
            add_product(work.by_spread[j, k], 1.0, of.by_person[_WHITE, j], work.by_white[k], count)
    for a in range(len(of.by_theta)):
        fill(of.by_theta[a], 0.0, count)
    person_gaussians.pull_back(of.sums, root, work, of.by_theta)
    for a in range(len(of.by_theta)):
        gradient[a] += add_up(of.by_theta[a], count)
    for j in range(size):
        for k in range(j + 1):
            of.roots[1, j, k] = add_up(work.by_root[j, k], count)
    own, out = point[of.first : last], gradient[of.first : last]
    taste_parameters.pull_back(own, of.groups, root, of.roots[1], out)
    return taste_parameters.add_log_prior(own, of.groups, of.scales, of.powers, out)


@routine
def record(of: Tastes, point: Array) -> None:
    """Add to `totals`. The last evaluation must have been at `point`."""
    for j in range(len(of.centres)):
        own, count = of.by_person[_BY_TASTE, j], of.by_person.shape[2]
        fill(own, dot(of.centres[j], point, of.centres.shape[1]), count)
        add_rows(own, of.mixing[j], of.by_person[_TASTE], len(of.mixing), count)
        add_multiple(of.totals[0, j], 1.0, own, count)
        add_product(of.totals[1, j], 1.0, own, own, count)
