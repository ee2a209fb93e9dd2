"""Every block of code in the README and the manual runs, in order within its page."""

import re
import shlex
import warnings
from pathlib import Path

import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 0


@pytest.fixture
def my_files(tmp_path, monkeypatch):
    """The reader's own data, under the names that the pages give them."""
    monkeypatch.chdir(tmp_path)
    stock = bf.simulate_production(seed=1, first_year=1970).stock
    table = {"year": stock.years, "catch": stock["catch"], "cpue": stock.indices[0].values}
    pd.DataFrame(table).to_excel("mystock.xlsx", index=False)
    bf.write_lowestoft(bf.simulate_stock(seed=1, years=20, ages=5).stock, "mystock")


@pytest.mark.examples
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_page_runs_with_no_warning_from_a_library(page, my_files, shared, monkeypatch):
    if any("dataset" in block for _, block in blocks(page)):
        monkeypatch.setenv("BAYESFISH_DATA", str(shared("data")))
    names, in_ci = {"__name__": "__main__"}, (ROOT / ".ci/run").read_text().splitlines()
    with warnings.catch_warnings(record=True) as caught:
        for number, (language, block) in enumerate(blocks(page)):
            if language == "python":
                exec(compile(block, page.name, "exec"), names)
            elif language == "toml":
                Path("page.toml").write_text(block)
                command("run", "page.toml", "--out", f"page {number}")
            else:
                for program, *words in (shlex.split(s, comments=True) for s in block.splitlines()):
                    if program == "bayesfish":
                        command(*words)
                    else:
                        assert shlex.join([program, *words]) in in_ci
    assert [str(w.message) for w in caught if not issubclass(w.category, bf.BayesfishWarning)] == []


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: bayesfish\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert {name.rsplit(".")[-1] for name in listed} == set(bf.__all__)
