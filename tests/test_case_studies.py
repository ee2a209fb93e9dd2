import ast
import re
from pathlib import Path

import jupytext
import pytest

import bayesfish as bf
from bayesfish.study.plan import make_plan
from bayesfish.study.request import open_request

ROOT = Path(__file__).resolve().parents[1] / "case_studies"
FOLDERS = sorted(path.parent for path in ROOT.glob("*/notebook.py"))


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def study(request):
    return request.param


@pytest.fixture
def local_data(study, shared, monkeypatch):
    """Points `bf.datasets` at the real stocks, so that none is downloaded."""
    files = [*study.glob("notebook.py"), *study.glob("study.toml")]
    if any(re.search(r"bf\.datasets|dataset =", file.read_text()) for file in files):
        monkeypatch.setenv("BAYESFISH_DATA", str(shared("data")))


def code_cells(study):
    cells = jupytext.read(study / "notebook.py").cells
    return [ast.parse(cell.source) for cell in cells if cell.cell_type == "code"]


@pytest.mark.parametrize("study", [path.parent for path in sorted(ROOT.glob("*/study.toml"))])
def test_the_study_file_is_accepted(study, local_data):
    plan = make_plan(open_request([study / "study.toml"], {}))
    assert plan.study.mse or plan.study.forecast


def test_the_readme_has_its_picture_and_is_listed(study):
    (picture,) = re.findall(r"!\[.*\]\((.*)\)", (study / "README.md").read_text())
    assert (study / picture).stat().st_size < 100_000
    assert f"]({study.name}/" in (ROOT / "README.md").read_text()


def test_the_notebook_uses_only_the_public_api(study):
    for node in (node for cell in code_cells(study) for node in ast.walk(cell)):
        assert not isinstance(node, ast.ImportFrom) or "bayesfish" not in node.module
        assert not isinstance(node, ast.alias) or "bayesfish." not in node.name
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert ast.unparse(node.value) != "bf" or node.attr in bf.__all__


@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("*/notebook.ipynb")), ids=lambda p: p.parent.name
)
def test_a_stored_notebook_is_its_source_with_outputs(stored):
    cells = jupytext.read(stored).cells
    assert [c.source for c in cells] == [
        c.source for c in jupytext.read(stored.with_suffix(".py")).cells
    ]
    kinds = {output.output_type for cell in cells for output in cell.get("outputs", ())}
    assert "execute_result" in kinds and "error" not in kinds


def test_the_simulated_data_file_is_the_notebooks_stock():
    saved = bf.read_stock(ROOT / "simulated_production" / "data.csv")
    stock = bf.simulate_production(seed=1).stock
    assert saved["catch"].values == pytest.approx(stock["catch"].values, rel=1e-5)
    assert saved.indices[0].values.values == pytest.approx(stock.indices[0].values.values, rel=1e-5)


@pytest.mark.examples
@pytest.mark.slow
@pytest.mark.filterwarnings("error", "default::bayesfish.BayesfishWarning")
@pytest.mark.filterwarnings("error::bayesfish.ConvergenceWarning")
def test_the_notebook_runs_and_shows_its_results(study, local_data, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESFISH_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    names, pictures = {}, []
    for number, cell in enumerate(code_cells(study), 1):
        place = f"{study.name}, cell {number}"
        last = cell.body.pop() if isinstance(cell.body[-1], ast.Expr) else None
        exec(compile(cell, place, "exec"), names)
        # As in Jupyter, a cell shows the value of its last line.
        shown = last and eval(compile(ast.Expression(last.value), place, "eval"), names)
        if hasattr(shown, "_repr_png_"):
            pictures.append(shown._repr_png_())
        else:
            assert " object at 0x" not in repr(shown), place
    assert len(pictures) >= 3
    assert "<h2><span>1</span> Summary" in (tmp_path / "report.html").read_text(encoding="utf-8")
