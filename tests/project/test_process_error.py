"""An operating model goes on with the errors of a state-space fit. Their moments are known."""

from dataclasses import replace

import numpy as np
import pytest

import bayesfish as bf
from bayesfish.mse.observation import Observer
from bayesfish.population.cohorts import survivors
from bayesfish.project.world import World

ROWS, AGES = 4000, np.arange(5)
SD, RHO_AGE, RHO_YEAR = np.array([0, 0.1, 0.2, 0.2, 0.3]), 0.6, 0.5
LAST = np.array([0, 0.2, -0.2, 0.1, 0.4])
# Four standard errors of a mean in sds, of an sd as a share, or of a correlation.
CHANCE = 4 / np.sqrt(ROWS)


@pytest.fixture(scope="module")
def base():
    stock = bf.simulate_stock(seed=1, years=15, ages=5, indices=1).stock
    fit = bf.CatchAtAge(starts=1, catch_sd="~ 1").optimize(stock, seed=1, draws=2)
    return bf.condition(fit, iterations=ROWS, seed=1, draws="best", recruitment="mean")


def with_draws(om, **values):
    (model,) = om._models
    draws = model.draws | {name: np.array([value], dtype=float) for name, value in values.items()}
    return replace(om, _models=(replace(model, draws=draws),), _cache={})


@pytest.fixture(scope="module")
def om(base):
    rho = {"survival_rho_age": RHO_AGE, "survival_rho_year": RHO_YEAR}
    return with_draws(base, survival_sd=SD, last_survival_deviation=LAST, **rho)


def years_of(om, count, rows=range(ROWS)):
    world, (name,) = World(om._chunk(rows), 1), om.names
    return [world.step({name: ("f", np.full(len(rows), 0.3))})[name] for _ in range(count)]


def deviations(before, year):
    _, f, m, *_ = before.at_age
    return np.log(year.at_age.numbers[:, 1:] / survivors(before.at_age.numbers, f + m, True)[:, 1:])


def test_survival_starts_from_the_last_deviation_and_has_the_fitted_covariance(base, om):
    years = years_of(om, 12)
    first = np.log(years[0].at_age.numbers / years_of(base, 1)[0].at_age.numbers)[:, 1:] / SD[1:]
    np.testing.assert_allclose(first.mean(axis=0), RHO_YEAR * LAST[1:] / SD[1:], atol=CHANCE)
    np.testing.assert_allclose(first.std(axis=0), np.sqrt(1 - RHO_YEAR**2), rtol=CHANCE)
    late = np.hstack([deviations(*years[-3:-1]), deviations(*years[-2:])]) / np.tile(SD[1:], 2)
    by_age = RHO_AGE ** np.abs(AGES[1:, None] - AGES[1:])
    expected = np.kron([[1, RHO_YEAR], [RHO_YEAR, 1]], by_age)
    np.testing.assert_allclose(np.cov(late.T), expected, atol=np.sqrt(2) * CHANCE)


def test_a_year_that_a_survey_has_seen_starts_from_its_fitted_numbers(om):
    seen = np.array([9e4, 5e4, 2e4, 1e4, 8e3])
    years = years_of(with_draws(om, numbers_next=seen, recruits_next=seen[0]), 2)
    np.testing.assert_allclose(years[0].at_age.numbers, np.tile(seen, (ROWS, 1)))
    mean = deviations(*years).mean(axis=0) / SD[1:]
    np.testing.assert_allclose(mean, RHO_YEAR * LAST[1:] / SD[1:], atol=CHANCE)


def test_chunks_and_saving_change_no_number(om, tmp_path):
    whole = years_of(om, 3, range(9))[-1].size
    part = years_of(bf.load(om.save(tmp_path / "om.nc")), 3, range(5, 9))[-1].size
    np.testing.assert_array_equal(part, whole[5:])


def observed(om, count, **how):
    chunk, (name,) = om._chunk(range(ROWS)), om.names
    noise, years = World(chunk, 1).noise(name), years_of(om, count)
    observer = Observer(
        bf.Observation(**how), chunk.models[name], chunk.medians[name], {}, noise, count
    )
    for step, year in enumerate(years):
        observer.observe(om.first_year + step, year)
    return observer.data.catch_numbers[:, -1], observer.data.indices["survey_1"][:, -1], years[-1]


@pytest.mark.parametrize("given", [None, 0.5])
def test_observation_errors_keep_their_correlation_between_ages(base, given):
    sd, correlation = 0.1 + 0.05 * AGES, 0.7 ** np.abs(AGES[:, None] - AGES)
    errors = {
        f"{kind}_error_{name}": [value]
        for kind in ("catch", "index")
        for name, value in {"sd": sd, "correlation": correlation}.items()
    }
    om = with_draws(base, **errors)
    catch, index, _ = observed(om, 1, catch_sd=given, index_sd=given)
    exact = observed(om, 1, catch_sd=0, index_sd=0)
    for seen, true in zip((catch, index), exact, strict=False):
        logs = np.log(seen / true)[:, :4]
        np.testing.assert_allclose(logs.std(axis=0), given or sd[:4], rtol=CHANCE)
        np.testing.assert_allclose(np.corrcoef(logs.T), correlation[:4, :4], atol=CHANCE)


def test_an_index_keeps_its_power_and_the_walk_of_its_q(base):
    numbers, f, m, *_ = (v[0, -1] for v in base._models[0].past().at_age[:3])
    last = 3 * (numbers * np.exp(-0.65 * (f + m))) ** 0.5
    om = with_draws(base, index_power=[[0.5] * 5], last_fitted_index=[last], q_drift_sd=[0.1])
    _, index, year = observed(om, 4, index_sd=0)
    numbers, f, m, *_ = year.at_age
    walk = np.log(index / (3 * (numbers * np.exp(-0.65 * (f + m))) ** 0.5))[:, :4]
    np.testing.assert_allclose(walk, walk[:, :1].repeat(4, axis=1), atol=1e-9)
    assert abs(walk.mean()) < 0.2 * CHANCE and walk.std() == pytest.approx(0.2, rel=CHANCE)


def test_recruits_can_fail_although_the_state_space_model_has_only_their_mean():
    stock = bf.simulate_stock(seed=1, years=15, ages=5, indices=1).stock
    fit, found = bf.model("state-space").optimize(stock, seed=1, draws=20), {}
    for name, settings in {"default": {}, "flat": {"recruitment": "mean"}}.items():
        om = bf.condition(fit, iterations=20, seed=1, recruitment_sd=0, **settings)
        found[name] = bf.forecast(om, f=3, years=25, seed=1).data["ssb"][:, -1].median()
        assert any("make recruits fail" in note for note in om.notes) == (name == "default")
    assert found["default"] < found["flat"] / 10
