"""Every public function and class says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import bayesfish as bf


def public():
    for name in bf.__all__:
        found = getattr(bf, name)
        if callable(found):
            yield name, inspect.unwrap(found)
        elif inspect.ismodule(found):
            for member in found.__all__:
                yield f"{name}.{member}", inspect.unwrap(getattr(found, member))


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_it_names_its_parameters_and_its_result(name):
    found = PUBLIC[name]
    assert ">>> " in found.__doc__
    if inspect.isfunction(found):
        assert "Returns:" in found.__doc__
        for one in inspect.signature(found).parameters.values():
            assert one.kind == one.VAR_KEYWORD or re.search(rf"\b{one.name}[:`,]", found.__doc__)


@pytest.mark.examples
@pytest.mark.filterwarnings("error", "ignore::bayesfish.BayesfishWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, shared, tmp_path, monkeypatch):
    text = PUBLIC[name].__doc__
    if "bf.datasets" in text:
        monkeypatch.setenv("BAYESFISH_DATA", str(shared("data")))
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert not doctest.DocTestRunner().run(example).failed
