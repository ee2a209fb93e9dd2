import subprocess
import sys
from graphlib import TopologicalSorter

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
