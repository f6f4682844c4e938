"""The search for separation, against a linear programme on all cases."""

import numpy as np
import pytest
from references import ignoring
from scipy import optimize

import mnpbridge as mnp
from benchmarks.harness import simulated
from mnpbridge.problem import separation


def test_separation_is_found_just_where_a_programme_on_all_cases_finds_it():
    verdicts = []
    for count in (8, 12, 16, 24, 40, 80, 700):
        for rare in (0, 1, 2, 4, 30):
            y, x = simulated(count, 3, 3)
            y[:3] = range(3)
            if 0 < rare < count:
                x[:, 2] = np.arange(count) >= count - rare
            with ignoring():
                problem = mnp.MNProbit(y, x)._spec.problem
            rows = problem.rows().reshape(-1, problem.size)
            best = optimize.linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
            verdicts.append(-best.fun > 1e-6)
            assert (separation.separating_direction(problem) is not None) == verdicts[-1]
    assert 5 < sum(verdicts) < len(verdicts) - 5


@pytest.mark.parametrize("wins", [0, 1])
def test_a_rare_class_among_many_is_separated_only_if_it_never_wins(wins):
    rng, count, classes = np.random.default_rng(0), 2000, 12
    choice, offered = rng.integers(1, classes, size=count), rng.random((count, classes)) < 0.8
    choice[count - wins :] = 0
    offered[np.arange(count), choice] = True
    case, alt = np.nonzero(offered)
    table = {"id": case, "alt": alt, "x": rng.normal(size=len(alt)), "y": alt == choice[case]}
    with ignoring():
        problem = mnp.MNProbit.from_long("y ~ x", table, "id", "alt", base=3)._spec.problem
    direction = separation.separating_direction(problem)
    assert (direction is None) == bool(wins)
    assert "matrices" not in vars(problem.contrasts)
    theta = rng.normal(size=problem.size)
    np.testing.assert_allclose(problem.margins(theta), problem.rows() @ theta, atol=1e-12)
