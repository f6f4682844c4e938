"""Finding R, and doing without it. Windows' registry is a stand-in; the R it points to is real."""

import contextlib
import os
import subprocess
import sys
import types

import pytest
from references import live

from mnpbridge.r import probe, registry, session


def use_registry(monkeypatch, user=None, machine=None):
    """Each hive maps the subkeys of R's key to their InstallPath."""

    def open_key(parent, name):
        if name not in parent:
            raise FileNotFoundError(name)
        return contextlib.nullcontext(parent[name])

    user, machine = (
        {} if keys is None else {r"Software\R-core\R": keys} for keys in (user, machine)
    )
    winreg = types.SimpleNamespace(
        HKEY_CURRENT_USER=user,
        HKEY_LOCAL_MACHINE=machine,
        OpenKeyEx=open_key,
        QueryInfoKey=lambda key: (len(key), 0, 0),
        EnumKey=lambda key, i: list(key)[i],
        QueryValueEx=lambda key, name: ({"InstallPath": key}[name], 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", winreg)


@pytest.mark.parametrize(
    ("user", "machine", "expected"),
    [
        (None, {"4.9.0": "old", "4.10.1": "new", "5.0.0 Pre-release": "devel"}, "new"),
        ({"4.2.0": "mine"}, {"4.5.0": "shared"}, "mine"),
        ({}, {"4.5.0": "shared"}, "shared"),
        (None, None, None),
    ],
)
def test_the_registry_is_read_in_rpy2s_order(monkeypatch, user, machine, expected):
    use_registry(monkeypatch, user, machine)
    assert registry.r_home() == expected


@pytest.mark.r
def test_an_r_that_only_the_registry_knows_is_found(monkeypatch):
    version = session.version("R")
    home = subprocess.run(["R", "RHOME"], capture_output=True, text=True, check=True).stdout.strip()
    use_registry(monkeypatch, machine={version: home})
    which = probe.shutil.which
    monkeypatch.setattr(
        probe.shutil, "which", lambda name, path=None: path and which(name, path=path)
    )
    monkeypatch.delenv("R_HOME", raising=False)
    assert probe.find_r() == probe.Finding("R", version)
    assert home in probe.install_package("sn")


def test_a_wrong_r_home_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    assert probe.find_r().detail == f"not found in R_HOME={tmp_path}"


@pytest.mark.r
def test_the_install_command_gives_r_a_mirror():
    command = probe.install_package("sn").removeprefix("Run: ")
    dry_run = command.replace("install.packages('sn')", "cat(contrib.url(getOption('repos')))")
    assert dry_run != command
    done = subprocess.run(dry_run, shell=True, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("https://cloud.r-project.org/")


def test_a_wrong_r_home_is_blamed_and_not_the_installation(monkeypatch, tmp_path):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    monkeypatch.setattr(probe.importlib.metadata, "version", lambda name: "3.5.17")
    monkeypatch.setattr(probe, "_START_R", "raise SystemExit('no R')")
    r = probe.find_r()
    assert r.remedy.startswith("Unset R_HOME")
    assert probe.find_rpy2(r).remedy == "Mend R first."


def child(code, **environment):
    env = {key: value for key, value in os.environ.items() if key != "R_HOME"} | environment
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


WITHOUT_R = """
import mnpbridge as mnp, mnpbridge.cli
model = mnp.MNProbit([0, 1, 1, 0], [[1.0], [2.0], [-1.0], [0.5]])
print(model.fit("ep").converged, mnp.validate(model).passed, set(mnp.validate(model).verdicts))
try:
    model.fit("pfm", backend="r")
except mnp.BackendUnavailableError as error:
    print("refused:", error)
mnpbridge.cli.main(["doctor"])
"""


def test_without_r_everything_else_works(tmp_path):
    output = child(WITHOUT_R, PATH=str(tmp_path))
    assert output.startswith("True False {'not run'}")
    assert "refused: The R backend needs R: not found on the PATH. Install R" in output
    assert "backend='r' lacks R" in output


@live
def test_an_r_that_crashes_on_load_is_survived(tmp_path):
    (tmp_path / "profile").write_text("tools::pskill(Sys.getpid(), 9)\n")
    output = child(WITHOUT_R, R_PROFILE_USER=str(tmp_path / "profile"))
    assert "refused: The R backend needs R: crashed with signal 9" in output
    assert "MISSING  R " in output


@live
@pytest.mark.long
def test_an_rpy2_that_cannot_load_r_is_explained():
    """rpy2 is pointed at a library of R that is not there, as a mismatched build would be."""
    start = "import os; os.environ['R_HOME'] = '/nonexistent'; " + probe._START_R
    output = child(f"from mnpbridge.r import probe; probe._START_R = {start!r}" + WITHOUT_R)
    assert "cannot start R" in output
    assert f"pip install --no-cache-dir '{probe.rpy2_requirement(session.version('R'))}'" in output


def test_rpy2_is_chosen_by_rs_version():
    assert probe.rpy2_requirement("4.2.2") == "rpy2==3.5.17"
    assert probe.rpy2_requirement("4.5.0") == "rpy2>=3.6"
