"""A user's graph means here what it means to PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.ifelse import ifelse
from pytensor.raise_op import Assert
from scipy.special import logsumexp

import bayesfish as bf


def with_term(term):
    """A model whose history is fixed, so that its density is that of z and the term."""

    def build(stock):
        with pm.Model(coords={"year": stock.years}) as model:
            for name, value in {"r": 0.5, "K": 1000.0}.items():
                pm.Deterministic(name, pt.as_tensor(value))
            pm.Deterministic("biomass", pt.full(len(stock.years), 800.0), dims="year")
            term(pm.Flat("z", initval=0.5))
        return model

    return bf.PyMCModel(build)


def potential(function):
    return with_term(lambda z: pm.Potential("term", pt.cast(function(z), "float64")))


FAR = -800 - np.arange(65) / 10
TERMS = {
    "truth values add by or": (lambda z: z * ((z > -9) + (z > -8)), 0.5, 1),
    "a long log-sum-exp": (lambda z: pt.logsumexp(z + FAR), 0.5 + logsumexp(FAR), 1),
    "sigmoid of -inf": (lambda z: z + pt.sigmoid(pt.switch(z > 0, -np.inf, z)), 0.5, 1),
    "logaddexp of -inf": (lambda z: pt.logaddexp(z, pt.switch(z > 0, -np.inf, z)), 0.5, 1),
    "logaddexp of a log of 0": (lambda z: pt.logaddexp(z, pt.log(pt.maximum(-z, 0))), 0.5, 1),
    "an invalid part": (lambda z: pt.logaddexp(z, pm.logp(pm.Normal.dist(0, -z), 0)), 0.5, 1),
    "two outputs": (lambda z: sum(ifelse(z > 0, [z, z**2], [-z, 3 * z])), 0.75, 2),
    "a far logit": (
        lambda z: pm.logp(pm.Binomial.dist(10, logit_p=41.5 + z), 9),
        np.log(10) - 42,
        -1,
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_term_has_its_closed_form(pooled, name):
    function, value, slope = TERMS[name]
    problem = potential(function)._problem(pooled.stock)
    found, gradient = problem.log_density(problem.start())
    assert (found, gradient[0]) == pytest.approx((value, slope))


@pytest.mark.parametrize("condition", [lambda z: z < 0, lambda z: np.array(False)])
def test_an_assertion_that_fails_raises(pooled, condition):
    model = potential(lambda z: Assert("z must be negative")(-(z**2), condition(z)))
    with pytest.raises(bf.InputError, match="z must be negative"):
        model.optimize(pooled.stock, seed=1)


def test_optimize_finds_the_top_on_a_variables_own_scale(pooled, models):
    def tagged(stock):
        with models.plain_production(stock) as model:
            pm.Binomial("returned", 10, pm.Uniform("share", 0, 1), observed=1)
            pm.Gamma("spare", mu=2, sigma=1)
        return model

    fit = bf.PyMCModel(tagged).optimize(pooled.stock, seed=1, draws=20)
    assert (fit.best["share"], fit.best["spare"]) == pytest.approx((0.1, 1.5), rel=2e-3)
    assert "spare ~ Gamma(4, 2)" in " ".join(fit.notes)


def non_centred_albacore(stock):
    catch, seen = stock["catch"].values, stock.indices[0].values.values
    with pm.Model(coords={"year": stock.years}) as model:
        K, r = pm.LogNormal("K", 5.042905, 0.51569), pm.LogNormal("r", -1.38, 0.50998)
        q, sd = pm.LogNormal("q", -1.5, 2), pm.HalfNormal("process_sd", 0.1)
        errors = pt.exp(sd * pm.Normal("errors", dims="year"))
        path = [K * errors[0]]
        for year, caught in enumerate(catch[:-1], 1):
            last = path[-1]
            grown = pt.maximum(last + r * last * (1 - last / K) - caught, 0.001 * K)
            path.append(grown * errors[year])
        biomass = pm.Deterministic("biomass", pt.stack(path), dims="year")
        pm.LogNormal("cpue", pt.log(q * biomass), pm.HalfNormal("sigma", 0.3), observed=seen)
    return model


@pytest.mark.slow
def test_a_start_at_which_the_stock_collapses_does_not_trap_the_chains(shared):
    stock = bf.read_stock(shared("data/albacore/albacore.csv"))
    fit = bf.PyMCModel(non_centred_albacore).sample(stock, seed=1, max_draws=2000)
    assert float(fit.posterior["msy"].median()) == pytest.approx(19.4, rel=0.03)
    assert "could not have disagreed" in " ".join(fit.notes)


def test_stocks_in_named_models_share_a_prior(pooled):
    whole = pooled.stock
    with pm.Model() as both:
        r = pm.LogNormal("r", np.log(0.5), 0.3)
        for name, stock in {"hake": whole, "cod": whole, "sole": whole.until(22)}.items():
            with pm.Model(name=name):
                K = pm.LogNormal("K", np.log(1000), 0.3)
                bf.graph.production(stock, r, K, process_sd=0.05)
                bf.graph.observe(stock)
    assert {"hake::biomass", "cod::biomass", "hake::r", "cod::log_fitted"} <= set(both.named_vars)
    assert both["hake::r"].owner.inputs[0] is r is both["cod::r"].owner.inputs[0]
    assert len(both.coords[both.named_vars_to_dims["sole::biomass"][0]]) == 22


def test_a_models_own_name_changes_nothing(pooled):
    def named(name):
        def build(stock):
            with pm.Model(name=name) as model:
                r, K = pm.LogNormal("r", np.log(0.5), 0.3), pm.LogNormal("K", np.log(1000), 0.3)
                bf.graph.production(stock, r, K, process_sd=0.05)
                bf.graph.observe(stock)
            return model

        return bf.PyMCModel(build).optimize(pooled.stock, seed=1, draws=20)

    assert named("hake").best.equals(named("").best)
