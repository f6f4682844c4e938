"""The command line: `mnpbridge demo`, `doctor` and `validate`."""

import argparse
import importlib.metadata
import platform
from collections import Counter
from collections.abc import Sequence

from mnpbridge.backends import RBackend
from mnpbridge.compiler import jit
from mnpbridge.core.errors import AccuracyWarning, silenced
from mnpbridge.core.version import VERSION
from mnpbridge.model import MNProbit
from mnpbridge.r import probe
from mnpbridge.threads import parallel
from mnpbridge.validation.rows import FAIL, NOT_RUN
from mnpbridge.validation.run import suite

_REQUIRED = (
    "numpy", "scipy", "pandas", "statsmodels", "formulaic", "numba", "llvmlite", "threadpoolctl",
    "tqdm",
)  # fmt: skip
_OPTIONAL = ("matplotlib", "arviz", "scikit-learn")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="mnpbridge", description="Bayesian multinomial probit.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit real data with both of the paper's algorithms")
    commands.add_parser("doctor", help="report what is installed, and how to mend the R bridge")
    check = commands.add_parser(
        "validate", help="compare Python with R; exit 1 if a check fails, 2 if one could not run"
    )
    check.add_argument("--moments", choices=["MomTrunc", "tmvtnorm"], default="MomTrunc")
    check.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    if jit.IS_DISABLED and given.command != "doctor":
        parser.exit(2, jit.DISABLED_MESSAGE + "\n")
    if given.command == "validate":
        return _validate(RBackend(moments=given.moments), abs(given.seed))
    return _demo() if given.command == "demo" else _doctor()


def _demo() -> int:
    from statsmodels.datasets import modechoice

    trips = modechoice.load_pandas().data.query("choice == 1").iloc[::4]
    trips = trips.assign(mode=trips["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"}))
    model = MNProbit.from_formula("mode ~ hinc + psize", trips, base="car")
    print(
        "Travel between Sydney and Melbourne (Greene and Hensher), every fourth traveller:\n"
        "the mode, by household income and party size.\n\nAlgorithm 1: exact, independent draws\n"
    )
    print(model.fit("exact", sampler="tilting", seed=1).summary())
    print("\nAlgorithm 2: the PFM-B approximation\n")
    with silenced(AccuracyWarning):  # The summary says it.
        print(model.fit("pfm", solver="cavi", seed=1).summary())
    return 0


def _doctor() -> int:
    threads = parallel.thread_count()
    print(f"mnpbridge {VERSION}, Python {platform.python_version()}, {threads} threads")
    for package in (*_REQUIRED, *_OPTIONAL):
        try:
            _report(probe.Finding(package, importlib.metadata.version(package)))
        except importlib.metadata.PackageNotFoundError:
            _report(probe.Finding(package, "not installed", f"Run: pip install {package}"))
    if jit.IS_DISABLED:
        _report(probe.Finding("compiler", "switched off", jit.DISABLED_MESSAGE))
    print("\nThe R backend, which nothing else needs:")
    r = _report(probe.find_r())
    findings = [r, _report(probe.find_rpy2(r))]
    if not r.remedy:
        findings += [
            _report(probe.find_package(name)) for name in ("mvtnorm", "tmvtnorm", "MomTrunc")
        ]
    lacking = [finding.name for finding in findings if finding.remedy]
    print(f"\nbackend='r' lacks {', '.join(lacking)}." if lacking else "\nbackend='r' is ready.")
    return 0


def _report(finding: probe.Finding) -> probe.Finding:
    print(f"  {'MISSING' if finding.remedy else 'ok':8} {finding.name:13} {finding.detail}")
    if finding.remedy:
        print(f"  {'':22} {finding.remedy}")
    return finding


def _validate(backend: RBackend, seed: int) -> int:
    counts: Counter[str] = Counter()
    for report in suite(backend, seed):
        print(report.summary(), end="\n\n", flush=True)
        counts += report.verdicts
    print("In all: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()) + ".")
    return 1 if counts[FAIL] else 2 if counts[NOT_RUN] else 0
