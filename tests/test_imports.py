import re
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

import bayesfish as bf


def loaded_by(code):
    command = [sys.executable, "-c", f"import sys\n{code}\nprint(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_importing_the_package_loads_nothing_heavy():
    assert not loaded_by("import bayesfish") & {"numpy", "pymc", "numba", "matplotlib"}


@pytest.mark.slow
def test_no_public_name_loads_pymc():
    assert not loaded_by("from bayesfish import *") & {"pymc", "pytensor"}


def test_every_public_name_has_a_docstring():
    assert [name for name in bf.__all__ if not getattr(bf, name).__doc__] == []


def test_no_modules_import_each_other_in_a_cycle():
    graph = grimp.build_graph("bayesfish", exclude_type_checking_imports=True, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


def test_every_package_that_is_imported_is_declared():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["dask"]
    declared = {re.split(r"[^\w-]", line)[0].replace("-", "_") for line in required}
    graph = grimp.build_graph("bayesfish", include_external_packages=True, cache_dir=None)
    imported = {name.partition(".")[0] for name in graph.modules}
    for path in (root / "bayesfish").rglob("*.py"):
        imported |= set(re.findall(r'import_module\("(\w+)', path.read_text(encoding="utf-8")))
    # ArviZ 1 brings the one, and the other is used only inside a notebook.
    at_hand = {"arviz_stats", "IPython"}
    assert imported - declared - at_hand - sys.stdlib_module_names == {"bayesfish"}
