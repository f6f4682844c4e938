"""Whether R can be used, found out in a child process, since a bad R can crash its host."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
from typing import NamedTuple

_TIMEOUT_SECONDS = 60
_START_R = "import rpy2.rinterface as r; r.initr(); r.baseenv['sum'](1)"
INSTALL_R = "Install R (on Debian or Ubuntu: apt-get install r-base-dev libtirpc-dev)."


class Finding(NamedTuple):
    """One thing that the bridge needs. `remedy` is empty if it works."""

    name: str
    detail: str
    remedy: str = ""


def rpy2_requirement(r_version: str) -> str:
    """The rpy2 that suits this R. From 3.6 on, rpy2 may use symbols that came with R 4.5."""
    major, minor = (int(part) for part in r_version.split(".")[:2])
    return "rpy2>=3.6" if (major, minor) >= (4, 5) else "rpy2==3.5.17"


def install_package(package: str) -> str:
    """The remedy for a missing R package."""
    return f"Run: Rscript -e 'install.packages(\"{package}\")'"


def find_r() -> Finding:
    """R's version."""
    works, output = _rscript("cat('version', as.character(getRversion()))")
    if works and (version := re.search(r"version (\d+\.\d+\S*)", output)):
        return Finding("R", version[1])
    return Finding("R", output, INSTALL_R)


def find_rpy2(r: Finding) -> Finding:
    """rpy2's version, if it can start this R."""
    requirement = "rpy2" if r.remedy else rpy2_requirement(r.detail)
    try:
        version = importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        return Finding("rpy2", "not installed", f"Run: pip install '{requirement}'")
    works, output = _run([sys.executable, "-c", _START_R])
    if works:
        return Finding("rpy2", version)
    return Finding(
        "rpy2",
        f"{version} cannot start R: {output}",
        "Run: pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects && "
        f"pip install --no-cache-dir '{requirement}'",
    )


def find_package(package: str) -> Finding:
    """An R package's version, if it loads."""
    code = "p <- commandArgs(TRUE); x <- loadNamespace(p); cat('', format(packageVersion(p)))"
    works, output = _rscript(code, package)
    if works:
        return Finding(package, output.split()[-1])
    return Finding(package, output, install_package(package))


def _rscript(code: str, *arguments: str) -> tuple[bool, str]:
    home = os.environ.get("R_HOME")
    program = shutil.which("Rscript", path=os.path.join(home, "bin") if home else None)
    if program is None:
        return False, f"not found in R_HOME={home}" if home else "not found on the PATH"
    return _run([program, "-e", code, *arguments])


def _run(command: list[str]) -> tuple[bool, str]:
    """Whether it succeeded, and its output or else the line that says why not."""
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False,
            stdin=subprocess.DEVNULL, timeout=_TIMEOUT_SECONDS,
        )  # fmt: skip
    except subprocess.TimeoutExpired:
        return False, f"no answer in {_TIMEOUT_SECONDS} s"
    except OSError as error:
        return False, str(error)
    if done.returncode == 0:
        return True, done.stdout.strip()
    if done.returncode < 0 or done.returncode > 128:
        return False, f"crashed with signal {abs(done.returncode) % 128}"
    lines = [line.strip() for line in done.stderr.splitlines() if line.strip()]
    reasons = [line for line in lines if not line.startswith(("Calls:", "Execution halted"))]
    return False, reasons[-1] if reasons else f"exit status {done.returncode}"
