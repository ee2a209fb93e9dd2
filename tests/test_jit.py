import importlib
import sys
import warnings

import numba
import numpy as np
import pytest

import bayesfish as bf
from bayesfish import _jit

KERNELS = """
from bayesfish._jit import inner, kernel
from jit_values import SCALE
import jit_values

@inner
@kernel
def shifted(x):
    return x + jit_values.SHIFT

@kernel
def scaled(x):
    return shifted(SCALE * x)
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the kernel anew, as another process would, with these constants."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "jit_kernels.py").write_text(KERNELS)

    def load(scale=2, shift=0):
        (tmp_path / "jit_values.py").write_text(f"SCALE, SHIFT = {scale}, {shift}")
        for name in ("jit_values", "jit_kernels"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("jit_kernels").scaled

    return load


def test_a_kernel_is_kept_until_a_constant_that_it_imports_changes(fresh, tmp_path):
    assert fresh()(1.0) == 2
    again = fresh()
    assert again(1.0) == 2 and sum(again.stats.cache_hits.values()) == 1
    assert (fresh(scale=3)(1.0), fresh(scale=3, shift=1)(1.0)) == (3, 4)
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_python_can_call_an_inner_kernel_that_has_no_machine_code(fresh):
    assert fresh(shift=1)(1.0) == 3 and sys.modules["jit_kernels"].shifted(1.0) == 2


def test_two_first_runs_at_once_keep_each_others_code_apart(fresh, tmp_path):
    """Each sees an empty cache, and the files of the one that was slower land last."""
    folder = tmp_path / "cache"
    fresh()(1.0)
    slower = {path: path.read_bytes() for path in folder.rglob("*.nbc")}
    for path in [*folder.rglob("*.nb?")]:
        path.unlink()
    fresh()(1j)
    for path, content in slower.items():
        path.write_bytes(content)
    later = fresh()
    assert (later(1j), later(1.0)) == (2j, 2.0) and sum(later.stats.cache_hits.values()) == 2


def test_a_damaged_cache_is_renewed(fresh, tmp_path):
    fresh()(1.0)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:100])
    assert fresh()(1.0) == 2 and path.stat().st_size > 100


def test_a_zeroed_block_of_machine_code_is_compiled_again(fresh, tmp_path):
    fresh()(1.0)
    (path,) = tmp_path.rglob("*.nbc")
    content = bytearray(path.read_bytes())
    start = content.index(b"\x7fELF" if sys.platform == "linux" else b"jit_kernels") + 64
    content[start : start + 512] = bytes(512)
    path.write_bytes(content)
    again = fresh()
    assert again(1.0) == 2 and not again.stats.cache_hits and path.read_bytes() != content


def test_with_nowhere_to_write_it_compiles_and_says_so_once(fresh, monkeypatch):
    def refuse(self):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    _jit._say_that_nothing_is_kept.cache_clear()
    scaled = fresh()
    with pytest.warns(bf.BayesfishWarning, match="NUMBA_CACHE_DIR"):
        assert scaled(1.0) == 2
    with warnings.catch_warnings(action="error"):
        c_form = _jit.c_function(scaled.py_func, numba.float64(numba.float64))
    np.testing.assert_equal(c_form.ctypes(2.0), 4)
