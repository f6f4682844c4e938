"""The examples of the README and the manual run, and the manual names the whole interface."""

import re
import tomllib
from pathlib import Path

import pytest
from references import public_file

import mnpbridge as mnp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.r("tmvtnorm")] * (page.name == "r.md"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    for name in re.findall(r'read_csv\("(\w+.csv)"', page.read_text("utf-8")):
        public_file(name).to_csv(tmp_path / name, index=False)
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    members = {name: getattr(mnp, name) for name in mnp.__all__}
    for owner in (mnp.MNProbit, mnp.MNProbitResults, mnp.SUN, mnp.ValidationReport):
        members |= {name: item for name, item in vars(owner).items() if not name.startswith("_")}
    assert [name for name, item in members.items() if name not in words or not item.__doc__] == []


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("mnpbridge/**/__init__.py"))
    found = {".".join(folder.parts) for folder in folders}
    assert set(listed["packages"]) == found | set(listed["package-dir"])
