"""Whether R can be used, found out in a child process, since a bad R can crash its host."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
from typing import NamedTuple

from mnpbridge.r import registry

_IS_WINDOWS = sys.platform == "win32"
_CRAN = "https://cloud.r-project.org"
_TIMEOUT_SECONDS = 60
_START_R = "import rpy2.rinterface as r; r.initr(); r.baseenv['sum'](1)"
INSTALL_R = (
    f"Install R from {_CRAN}, or set R_HOME to its folder."
    if _IS_WINDOWS
    else "Install R (on Debian or Ubuntu: apt-get install r-base-dev libtirpc-dev)."
)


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
    """The remedy for a missing R package. Outside a session, R cannot ask for a mirror."""
    program = _find_rscript()[0]
    # The Rscript on the PATH may be absent, or that of another R.
    is_plain = program is None or (shutil.which("Rscript") and not os.environ.get("R_HOME"))
    code = f"options(repos='{_CRAN}'); install.packages('{package}')"
    return f'Run: {"Rscript" if is_plain else _quoted(str(program))} -e "{code}"'


def find_r() -> Finding:
    """R's version."""
    works, output = _rscript("cat('version', as.character(getRversion()))")
    if works and (version := re.search(r"version (\d+\.\d+\S*)", output)):
        return Finding("R", version[1])
    if os.environ.get("R_HOME") and _find_rscript()[0] is None:
        return Finding("R", output, "Unset R_HOME, or set it to the folder that `R RHOME` prints.")
    return Finding("R", output, INSTALL_R)


def find_rpy2(r: Finding) -> Finding:
    """rpy2's version, if it can start this R."""
    requirement = "rpy2" if r.remedy else rpy2_requirement(r.detail)
    try:
        version = importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        return Finding("rpy2", "not installed", f"Run: pip install {_quoted(requirement)}")
    works, output = _run([sys.executable, "-c", _START_R])
    if works:
        return Finding("rpy2", version)
    reinstall = (
        "Run: pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects && "
        f"pip install --no-cache-dir {_quoted(requirement)}"
    )
    remedy = "Mend R first." if r.remedy else reinstall
    return Finding("rpy2", f"{version} cannot start R: {output}", remedy)


def find_package(package: str) -> Finding:
    """An R package's version, if it loads."""
    code = "p <- commandArgs(TRUE); x <- loadNamespace(p); cat('', format(packageVersion(p)))"
    works, output = _rscript(code, package)
    if works:
        return Finding(package, output.split()[-1])
    return Finding(package, output, install_package(package))


def _find_rscript() -> tuple[str | None, str]:
    """The Rscript of the R that rpy2 would load, and where it was looked for."""
    home, place = os.environ.get("R_HOME"), "R_HOME="
    if not home and (program := shutil.which("R")):
        works, output = _run([program, "RHOME"])
        home, place = output.splitlines()[-1] if works and output else None, "R's home, "
    if not home:
        home, place = registry.r_home(), "the registry's InstallPath, "
    if not home:
        return shutil.which("Rscript"), "on the PATH" + " or in the registry" * _IS_WINDOWS
    folders = os.path.join(home, "bin"), os.path.join(home, "bin", "x64")
    return shutil.which("Rscript", path=os.pathsep.join(folders)), f"in {place}{home}"


def _rscript(code: str, *arguments: str) -> tuple[bool, str]:
    program, where = _find_rscript()
    if program is None:
        return False, f"not found {where}"
    return _run([program, "-e", code, *arguments])


def _quoted(word: str) -> str:
    """For the shell. cmd.exe knows only double quotes."""
    return f'"{word}"' if _IS_WINDOWS else f"'{word}'"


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
