import bayesfish as bf


def test_a_smooth_of_the_year_borders_the_band_of_states():
    stock = bf.simulate_stock(seed=1, years=16, ages=4, indices=1).stock
    joint = bf.model("state-space", q="~ factor(age) + rw(year)")._problem(stock).likelihood.joint
    assert joint.states == 16 * (4 + 3)
    assert joint.inner - joint.states == len(stock.indices[0].years) - 1
