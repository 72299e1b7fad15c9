"""Every code block of the manual runs, and every link in it leads somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import amsjax
from amsjax._cli.main import execute

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_command(words):
    """Commands that install, test or measure for minutes are checked as far as their flags."""
    if words[0] == "amsjax":
        assert execute(words[1:]) == 0
    elif words[0] == "make":
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
    else:
        assert words[:2] == ["python", "-m"], f"no way to check {words}"
        subprocess.run(
            [sys.executable, *words[1:], "--help"], cwd=ROOT, check=True, capture_output=True
        )


@each_page
@pytest.mark.extended
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for words in filter(
                None, (shlex.split(line, comments=True) for line in code.splitlines())
            ):
                run_command(words)


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    for module in (
        amsjax,
        amsjax.models,
        amsjax.molecular,
        amsjax.plot,
        amsjax.theory,
        amsjax.variants,
    ):
        assert not [
            name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}\b", reference)
        ]
