"""Every Python block of the README and the manual runs, in order within its page."""

import re
import warnings
from pathlib import Path

import pytest

import bayesfish as bf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.examples
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_of_a_page_runs_with_no_warning_from_a_library(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with warnings.catch_warnings(record=True) as caught:
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    assert [str(w.message) for w in caught if not issubclass(w.category, bf.BayesfishWarning)] == []


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: bayesfish\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert {name.rsplit(".")[-1] for name in listed} == set(bf.__all__)
