import inspect
import pydoc
import sys
from dataclasses import replace

import pytest

import bayesfish as bf
from bayesfish._keywords import checks_keywords
from bayesfish.assess.keywords import ModelKeywords
from bayesfish.assess.library import family
from bayesfish.mse.tuning import Goal
from bayesfish.project.settings import Conditioning

PUBLIC = [getattr(part, name) for part in (bf, bf.diagnose) for name in part.__all__]
SEEDED = [f for f in PUBLIC if inspect.isfunction(f) and "seed" in inspect.signature(f).parameters]


@pytest.mark.parametrize("function", [*SEEDED, bf.XSA().sample, bf.XSA().optimize])
def test_pymcs_name_for_the_seed_is_answered_with_ours(function):
    with pytest.raises(bf.InputError, match="Use `seed`"):
        function(None, random_seed=1)


def test_progress_can_be_true_and_its_other_names_are_answered(capsys):
    stock, model = bf.simulate_production(seed=1).stock, bf.model("biodyn")
    fit = model.optimize(stock, seed=1, draws=10)
    bf.diagnose.retrospective(fit, 1, progress=False)
    assert not capsys.readouterr().err
    bf.diagnose.retrospective(fit, 1, progress=True)
    assert "..." in capsys.readouterr().err
    with pytest.raises(TypeError, match="Use `progress`"):
        model.sample(stock, progressbar=False)
    with pytest.raises(bf.InputError, match="Did you mean 'chains'"):
        model.sample(stock, chain=2)


def test_the_keywords_that_an_editor_completes_are_the_real_settings():
    families = ("catch-at-age", "state-space", "production", "xsa", "given")
    settings = {
        bf.model: {key for name in families for key in family(name).model_fields},
        bf.condition: Conditioning.model_fields.keys() - {"proposed_blim"},
        bf.tune: Goal.model_fields.keys(),
    }
    for function, keys in settings.items():
        assert keys <= inspect.signature(function).parameters.keys()
    assert settings[bf.model] == ModelKeywords.__annotations__.keys()


def test_help_is_about_fish():
    text = pydoc.render_doc(bf.StateSpace, renderer=pydoc.plaintext)
    assert "sample(" in text and "model_dump" not in text and len(text.splitlines()) < 250


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_by_default_only_in_a_terminal(is_terminal, monkeypatch, capsys):
    @checks_keywords
    def work(progress=None):
        return progress is not None, inner()

    @checks_keywords
    def inner(progress=None):
        return progress is not None

    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    assert work() == (is_terminal, False)
    assert work(progress=False) == (False, False)


def test_results_show_as_html_tables_with_their_notes_and_warnings():
    stock = bf.simulate_production(seed=1, name="<b>").stock.replace(notes=("a <note>",))
    fit = bf.model("biodyn").optimize(stock, seed=1, draws=50)
    om = bf.condition(fit, iterations=20, seed=1)
    rule = bf.Procedure(rule=bf.ConstantCatch(catch=10))
    result = bf.evaluate(om, {"ten": rule}, years=2, seed=1)
    sheet = bf.advise(fit, seed=1, iterations=50)
    for one in (stock, fit, om, bf.forecast(om), result, sheet):
        text = replace(one, notes=("a <note>",))._repr_html_()
        assert "<table" in text and "a &lt;note&gt;" in text and "<b>" not in text
    assert "beware" in replace(result, warnings=("beware",))._repr_html_()
