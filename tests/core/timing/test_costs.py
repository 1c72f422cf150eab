"""Random computation times: `cost`, and powers that are drawn from the seed."""

import math

import numpy as np
import pytest
from scipy import stats

import rennala
from support import algorithms

QUADRATIC = {"kind": "quadratic", "dimension": 2}
EXPONENTIAL = {"distribution": "expon"}


def load(workers, rounds=40, seed=0, **method):
    keys = {"rounds": rounds, "seed": seed, "stall_timeout": 1e6, "problem": QUADRATIC}
    return rennala.load(keys | {"method": {"batch_size": 5} | method, "workers": workers})


def lengths(experiment):
    return np.diff([0, *rennala.predict(experiment).times])


def test_a_round_of_exponential_times_has_its_gamma_distribution():
    workers = [{"power": power, "cost": EXPONENTIAL} for power in (1, 2, 5)]
    seconds = lengths(load(workers, rounds=3000))
    assert stats.kstest(seconds, stats.gamma(5, scale=1 / 8).cdf).pvalue > 0.01


@pytest.mark.parametrize("name", ["rennala", "malenia", "minibatch", "async", "ringmaster"])
@pytest.mark.parametrize(
    "cost",
    [
        {"distribution": "lognorm", "args": {"s": 2}},
        {"distribution": "halfnorm", "args": {"loc": 1}},
        {"function": f"{algorithms.__file__}:two_or_half"},
    ],
    ids=["lognorm", "halfnorm", "function"],
)
def test_the_predictor_and_the_simulator_use_the_same_draws(tmp_path, name, cost):
    sine = {"kind": "sine", "mean": 2, "amplitude": 2, "period": 3}
    workers = [{"count": 3, "power": 4, "cost": cost}, {"power": sine, "cost": cost}, {"power": 1}]
    experiment = load(workers, name=name)
    run = rennala.simulate(experiment, tmp_path, report=False)
    times = rennala.predict(experiment).times
    assert [row["time"] for row in run.rounds] == pytest.approx(times, rel=1e-9)
    assert rennala.predict(load(workers, name=name, seed=1)).times != times


def test_a_gradient_that_never_ends_stalls_rennala_and_not_mindflayer(tmp_path):
    workers = [{"count": 2, "power": 1, "cost": EXPONENTIAL | {"never": 0.4}}]
    assert rennala.predict(load(workers)).times[-1] == math.inf
    for name, status in ("rennala", "stalled"), ("mindflayer", "finished"):
        run = rennala.simulate(load(workers, name=name), tmp_path / name, report=False)
        assert run.summary["status"] == status


def test_each_worker_draws_its_own_power_once():
    power = {"kind": "drawn", "distribution": "uniform", "args": {"loc": 1, "scale": 9}}
    experiments = [load([{"power": power}], 2, seed, batch_size=1) for seed in range(200)]
    first, second = np.transpose([lengths(each) for each in experiments])
    assert first == pytest.approx(second)
    assert stats.kstest(1 / first, stats.uniform(1, 9).cdf).pvalue > 0.01
    many = load([{"count": 500, "power": power}], rounds=1, batch_size=10**6)
    assert 10**6 / lengths(many)[0] == pytest.approx(500 * 5.5, rel=0.05)


def test_a_python_power_or_link_is_given_the_seed_if_it_asks():
    curve = {"kind": "python", "function": f"{algorithms.__file__}:power_by_seed", "until": 1}
    experiment = load([{"power": curve, "link": {"delay": curve}}], rounds=1, seed=4)
    assert lengths(experiment) == pytest.approx([1])
    assert set(experiment.workers[0].link.as_plain_data(4, 0).delay.values) == {5}


@pytest.mark.parametrize(
    ("group", "words"),
    [
        ({"cost": {"distribution": "lognormal"}}, "lognorm"),
        ({"cost": {"distribution": "lognorm"}}, "do not fit lognorm"),
        ({"cost": {"distribution": "lognorm", "args": {"s": -1}}}, "out of range"),
        ({"cost": {"distribution": "norm"}}, "can be negative"),
        ({"cost": {"distribution": "poisson", "args": {"mu": 1}}}, "no continuous"),
        ({"cost": {}}, "either a distribution or a function"),
        ({"cost": EXPONENTIAL, "power": None}, "give the group a power"),
    ],
)
def test_a_wrong_cost_is_refused(group, words):
    with pytest.raises(rennala.InputError, match=words):
        load([{key: value for key, value in ({"power": 1} | group).items() if value is not None}])
