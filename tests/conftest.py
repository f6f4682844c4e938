"""R tests skip visibly without R, or fail under MNPBRIDGE_REQUIRE_R. The run ends with a table."""

import functools
import os

import matplotlib
import numpy as np
import pytest
from references import ignoring

import mnpbridge as mnp
from mnpbridge.display import tables
from mnpbridge.r import session

matplotlib.use("Agg")


@functools.cache
def _why_not(package):
    try:
        session.version(package)
    except mnp.BackendUnavailableError as error:
        return str(error)
    return ""


def pytest_runtest_setup(item):
    for marker in item.iter_markers("r"):
        for package in ("R", *marker.args):
            if reason := _why_not(package):
                if os.environ.get("MNPBRIDGE_REQUIRE_R") and package != "MomTrunc":
                    pytest.fail(f"MNPBRIDGE_REQUIRE_R is set. {reason}")
                pytest.skip(reason)


@pytest.fixture
def comparison(record_property):
    """Adds rows to the closing table of Python against R's recordings, from any worker."""
    return lambda rows: record_property(
        "comparison", [[row.quantity, *map(tables.number, row[1:5]), row.verdict] for row in rows]
    )


def pytest_terminal_summary(terminalreporter):
    reports = [x for kind in ("passed", "failed") for x in terminalreporter.stats.get(kind, [])]
    found = sorted((x.nodeid, dict(x.user_properties).get("comparison", [])) for x in reports)
    if cells := [row for _, rows in found for row in rows]:
        heading = ["quantity (worst entry)", "Python", "R", "difference", "tolerance", "verdict"]
        terminalreporter.section("Python against the recordings of r_reference")
        terminalreporter.write_line(tables.TextTable([heading, *cells], "lrrrrr").as_text())


@pytest.fixture(params=[(12, 2, 2), (12, 3, 3), (5, 9, 3), (10, 2, 4), (5, 7, 4)], ids=str)
def example(request):
    count, width, classes = request.param
    rng = np.random.default_rng(count)
    y, x = np.arange(count) % classes, rng.normal(size=(count, width))
    root = rng.normal(size=(classes, classes + 3))
    sigma = root @ root.T / classes
    with ignoring():
        yield mnp.MNProbit(y, x, base=classes - 1, prior=1.5, error_cov=sigma), (y, x, sigma)
