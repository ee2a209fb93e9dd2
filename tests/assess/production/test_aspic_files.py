"""Conditioning on effort and the priors of version 7, against fits that are written out here."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize

import bayesfish as bf

YEARS = np.arange(1981, 2011)
TRUTH = np.array([100, 0.25, 0.002, 0.01])
EFFORT = np.array(
    [np.interp(YEARS, [1981, 1998, 2010], peaks) for peaks in ([5, 170, 30], [1, 8, 6])]
)
HEAD = """ASPIC-V7
"Two fleets"
FIT 102
LOGISTIC {conditioning} {objective}
30 2
0 30000
1e-8 3e-8 1e-4
8.0 6 24
1234
B1K 1.0 0 0.1 2 penalty 0
MSY 80 1 10 1000 {msy}
Fmsy 0.2 1 0.01 1.5 {fmsy}
q 0.003 1 1.0 1e-5 1 {q}
q 0.005 1 1.0 1e-5 1
DATA
"""


def catches(parameters, effort, known=0 * YEARS):
    """By fleet, from Prager's (1994) closed forms. `known` is a catch that has no effort."""
    msy, fmsy, *q = parameters
    r, K = 2 * fmsy, 2 * msy / fmsy
    f, biomass, means = np.array(q)[:, None] * effort, K, []

    def mean(f):
        return K / r * np.log1p(r / K * biomass * np.expm1(r - f) / (r - f))

    for total, taken in zip(f.sum(axis=0), known, strict=True):
        if taken:
            total += brentq(lambda own, f=total, c=taken: own * mean(f + own) - c, 0, 50)
        means.append(mean(total))
        biomass *= np.exp(r - total - r * means[-1] / K)
    return f * means


CATCH = catches(TRUTH, EFFORT) * np.random.default_rng(1).lognormal(0, 0.15, EFFORT.shape)


def read(folder, effort=EFFORT, catch=CATCH, **words):
    words = {"conditioning": "EFT", "objective": "SSE", "msy": "", "fmsy": "", "q": ""} | words
    text = HEAD.format(**words)
    for name, own, taken in zip(("trawl", "line"), effort, catch, strict=True):
        rows = (f"{y} {e} {c} 0.2\n" for y, e, c in zip(YEARS, own, taken, strict=True))
        text += f'"{name}"\nCE\n{"".join(rows)}'
    (folder / "stock.a7inp").write_text(text)
    return bf.read_stock(folder / "stock.a7inp")


def simplex(objective):
    options = {"xatol": 1e-6, "fatol": 1e-10}
    found = minimize(
        lambda w: objective(np.exp(w)), np.log(TRUTH), method="Nelder-Mead", options=options
    )
    return np.exp(found.x)


def estimates(fit):
    return np.hstack([fit.best[name].values for name in ("msy", "fmsy", "q")])


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return bf.model("aspic").optimize(read(tmp_path_factory.mktemp("aspic")), seed=1, draws=100)


def test_effort_gives_the_least_squares_fit_of_the_catch(fit):
    expected = simplex(lambda p: (np.log(CATCH / catches(p, EFFORT)) ** 2).sum())
    assert fit.converged
    assert estimates(fit) == pytest.approx(expected, rel=1e-4)
    assert fit.best["catch"].values == pytest.approx(
        catches(expected, EFFORT).sum(axis=0), rel=1e-4
    )
    assert fit.best["harvest_rate"].values == pytest.approx(expected[2:] @ EFFORT, rel=1e-4)
    by_catch = bf.model("aspic", conditioning="catch").optimize(fit.stock, seed=1, draws=10)
    assert by_catch.best["catch"].values == pytest.approx(CATCH.sum(axis=0))


def test_a_missing_effort_is_solved_for_and_a_missing_catch_is_estimated(tmp_path):
    effort, catch = EFFORT.copy(), CATCH.copy()
    effort[0, :6] = catch[1, 15:18] = -1
    with pytest.warns(bf.BayesfishWarning, match="'line' is missing in 1996-1998"):
        stock = read(tmp_path, effort, catch)
    fit = bf.model("aspic").optimize(stock, seed=1, draws=10)
    used, known = (effort > 0) & (catch > 0), CATCH[0] * (effort[0] < 0)
    expected = simplex(
        lambda p: (np.log(CATCH[used] / catches(p, effort.clip(0), known)[used]) ** 2).sum()
    )
    assert estimates(fit) == pytest.approx(expected, rel=1e-4)
    assert "Catch with no effort is taken as known, in 1981-1986." in fit.notes
    with pytest.raises(bf.InputError, match="the catch is missing"):
        read(tmp_path, effort, catch, conditioning="YLD")


@pytest.mark.parametrize(
    ("words", "at", "prior"),
    [
        ({}, 0, stats.uniform(10, 990)),
        ({"msy": "normal 130 5"}, 0, stats.norm(130, 5)),
        ({"fmsy": "lognormal 0.4 0.1"}, 1, stats.lognorm(np.log(1.01) ** 0.5, scale=0.4)),
        ({"fmsy": "prior beta 40 60"}, 1, stats.beta(40, 60)),
        ({"q": "Triangular 0.001 0.004 0.005"}, 2, stats.triang(0.75, 0.001, 0.004)),
    ],
)
def test_map_finds_the_mode_under_the_files_priors(tmp_path, words, at, prior):
    fit = bf.model("aspic").optimize(read(tmp_path, objective="MAP", **words), seed=1, draws=10)

    def misfit(p):
        return (np.log(CATCH / catches(p, EFFORT)) ** 2).sum() / (2 * np.log(1.04))

    expected = simplex(lambda p: misfit(p) - prior.logpdf(p[at]))
    assert estimates(fit) == pytest.approx(expected, rel=1e-4)
    constant = CATCH.size * np.log(2 * np.pi * np.log(1.04)) / 2
    assert fit.statistics["nll"] == pytest.approx(misfit(expected) + constant, abs=1e-3)


def test_the_files_priors_give_way_to_the_models_and_need_map(tmp_path):
    stock = read(tmp_path, objective="MAP", msy="normal 130 5", fmsy="uniform 0.1 0.5")
    priors = bf.model("aspic", priors={"msy": (50, 200)}).resolve(stock).priors
    assert (priors["msy"].dist, priors["fmsy"]._support()) == ("LogNormal", (0.1, 0.5))
    problem = bf.model("aspic")._problem(read(tmp_path, objective="MLE", msy="normal 130 5"))
    assert not problem.model.penalize
    assert "priors are left out, as its objective is MLE" in problem.notes[1]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("lognorml 1 2", "line 11: unknown prior 'lognorml'. Did you mean 'lognormal'"),
        ("triangular 1 2", "line 11: 'triangular' takes lowest, peak, highest"),
        ("triangular 90 20 50", r"prior of msy, triangular \(lowest 90.* is no distribution"),
        ("normal 100 -1", "is no distribution"),
    ],
)
def test_a_bad_prior_is_refused(tmp_path, prior, message):
    with pytest.raises(bf.InputError, match=message):
        bf.model("aspic").resolve(read(tmp_path, objective="MAP", msy=prior))


def test_effort_needs_each_fleets_catch_and_continuous_time(fit):
    model = bf.model("aspic", conditioning="effort")
    with pytest.raises(bf.InputError, match="catch of each fleet"):
        model.resolve(fit.stock.replace(settings={}))
    with pytest.raises(bf.InputError, match="continuous"):
        bf.model("biodyn", conditioning="effort")


def test_new_observations_keep_the_effort(fit):
    problem = fit._problem
    observed = problem.layout.rows.observed + np.linspace(-0.3, 0.3, CATCH.size)
    other = problem.model._problem(problem.with_observations(observed))
    assert pytest.approx(EFFORT) == other.layout.effort.by_index.T


def test_a_fit_to_effort_is_saved_checked_and_projected(fit, tmp_path):
    loaded = bf.load(fit.save(tmp_path / "fit.nc"))
    peel = loaded.refit(loaded.stock.until(2005))
    assert peel.best["harvest_rate"].values == pytest.approx(peel.best["q"].values @ EFFORT[:, :25])
    spread = bf.diagnose.bootstrap(loaded, kind="parametric", replicates=200).posterior["msy"].std()
    assert spread == pytest.approx(bf.diagnose.standard_errors(loaded)["msy"], rel=0.25)
    # Twice the catch at twice the CPUE is the same effort on a stock of twice the size.
    logs = loaded._problem.layout.rows.observed + np.log([[1], [2]])
    refits = loaded._problem.refit_rows(logs, np.outer([1, 2], CATCH.sum(axis=0)))
    assert refits.values["msy"] / [1, 2] == pytest.approx(fit.best["msy"].item(), rel=1e-5)

    om = bf.condition(loaded, iterations=20, seed=1)
    procedure = bf.Procedure(estimator=fit.model, rule=bf.ConstantF(f="fmsy"))
    result = bf.evaluate(om, {"aspic": procedure}, years=12, seed=1)
    table = result.trajectories().query("quantity == 'f_fmsy'")
    assert table["estimate"].iloc[-1] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_posterior_given_effort_holds_the_truth(fit):
    sampled = bf.model("aspic").sample(fit.stock, seed=1, draws=400)
    assert sampled.converged
    for name, truth in zip(("msy", "fmsy"), TRUTH, strict=False):
        draws = sampled.posterior[name]
        assert abs(draws.median() - truth) < 3 * draws.std()
        assert draws.std() == pytest.approx(bf.diagnose.standard_errors(fit)[name], rel=0.25)
