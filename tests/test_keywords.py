import inspect

import pytest

import bayesfish as bf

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
