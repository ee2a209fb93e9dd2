import sys
import threading

import numpy as np
import pytest

import bayesfish as bf
from bayesfish._fingerprint import OpaqueError, fingerprint

HEAD = """
import dataclasses, functools, numba, numpy as np
def passing(function):
    @functools.wraps(function)
    def wrapper(*given):
        return function(*given)
    return wrapper
"""
BODY = "def helper(x):\n    return x * SHARE\n"
HELPERS = {
    "vectorize": f"@np.vectorize\n{BODY}",
    "njit": f"@numba.njit\n{BODY}",
    "numba ufunc": f"@numba.vectorize\n{BODY}",
    "wraps": f"@passing\n{BODY}",
    "a library's wraps": f"@np.errstate(all='ignore')\n{BODY}",
    "singledispatch": f"@functools.singledispatch\n{BODY}",
    "cache": "@functools.cache\ndef share():\n    return SHARE\nhelper = lambda x: x * share()",
    "partial": "helper = functools.partial(np.multiply, SHARE)",
    "method": "class A:\n    def f(_, x):\n        return x * SHARE\nhelper = lambda x: A().f(x)",
    "inherited": "class A:\n    s = SHARE\nclass B(A): pass\nb = B()\nhelper = lambda x: x * b.s",
    "nested": "class A: pass\na = A()\na.s = {'k': [SHARE]}\nhelper = lambda x: x * a.s['k'][0]",
    "module": "import own_values\nhelper = lambda x: x * own_values.share",
    "late import": "def helper(x):\n    from own_values import share\n    return x * share",
}


@pytest.fixture
def rule_with(tmp_path, monkeypatch):
    """A rule as a script would define it, before and after an edit."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def define(helper, share):
        (tmp_path / "own_values.py").write_text(f"share = {share}")
        sys.modules.pop("own_values", None)
        script = HEAD + HELPERS[helper].replace("SHARE", str(share))
        space = {"__name__": "__main__"}
        exec(script + "\nrule = lambda known: helper(known['last_tac'].values)", space)
        return space["rule"]

    return define


@pytest.mark.parametrize("helper", HELPERS)
def test_a_rules_digest_changes_with_its_helper_and_only_then(rule_with, helper):
    first, again, edited = (fingerprint(rule_with(helper, share)) for share in (0.5, 0.5, 0.25))
    assert first == again != edited


@pytest.mark.slow
@pytest.mark.parametrize("helper", ["vectorize", "njit"])
def test_chunks_are_recomputed_after_a_wrapped_helper_is_edited(
    make_om, rule_with, helper, tmp_path
):
    om, half, folder = make_om(iterations=4), rule_with(helper, 0.5), tmp_path / "chunks"

    def tac(rule):
        result = bf.evaluate(om, bf.Procedure(rule=rule), years=2, seed=1, checkpoint=folder)
        return result.data["tac"].values.ravel()[-1]

    assert tac(half) == tac(half) == 2 * tac(rule_with(helper, 0.25))
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    "value", [np.frompyfunc(lambda x: x, 1, 1), threading.Lock(), lambda: np.loadtxt("share.txt")]
)
def test_what_could_change_unseen_has_no_digest(value):
    with pytest.raises(OpaqueError):
        fingerprint(lambda: value)


def test_a_run_without_a_digest_warns_and_saves_nothing(make_om, tmp_path):
    half = np.frompyfunc(lambda x: x / 2, 1, 1)
    procedure = bf.Procedure(rule=lambda known: half(known["last_tac"]).astype(float))
    with pytest.warns(bf.BayesfishWarning, match="Nothing is saved or resumed"):
        bf.evaluate(make_om(), procedure, years=2, seed=1, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())
