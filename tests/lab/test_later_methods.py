"""Each built-in algorithm gives the times and the points of a plain loop over its rule."""

from collections import defaultdict
from itertools import islice

import numpy as np
import pytest

import rennala
from rennala.algorithms import freya, shadowheart
from rennala_core.methods.algorithm import BUILT_IN
from rennala_core.seeds import gradient_rng
from support import algorithms, serial_methods

SECONDS = [1.0, 2**0.5, 11**0.5]
STEP, SIZE, ROUNDS = 0.02, 5, 60
X = np.zeros(4)


def bowls(**args):
    return {"kind": "python", "factory": f"{algorithms.__file__}:Bowls", "args": args}


def own_grad(i, x):
    return (i + 1) * (x - (i + 1) * np.arange(1, 5))


def shared_grad(i, x):
    return own_grad(0, x)


def load(name, args, problem, powers=None, step=STEP, rounds=ROUNDS):
    method = {"name": name, "args": args, "step_size": step, "batch_size": SIZE}
    workers = [{"power": power} for power in powers or [1 / each for each in SECONDS]]
    return rennala.load(
        {"rounds": rounds, "problem": problem, "method": method, "workers": workers}
    )


def check(folder, experiment, reference):
    run = rennala.simulate(experiment, folder, report=False)
    times, points = zip(*islice(reference, ROUNDS), strict=True)
    assert [row["time"] for row in run.rounds] == pytest.approx(times, rel=1e-9)
    assert run.x == pytest.approx(points[-1], rel=1e-9)
    assert not np.allclose(points[-1], points[-2], rtol=1e-7), (
        "it has converged, which hides errors"
    )
    assert rennala.predict(experiment).times == pytest.approx(times, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "args", "given"),
    [
        ("ringleader", {}, {}),
        ("rescaled", {"seconds": SECONDS}, {}),
        ("fedasync", keys := {"local_steps": 3, "mixing": 0.4, "decay": 0.7}, keys),
        ("fedbuff", keys := {"local_steps": 3, "server_rate": 0.5}, keys | {"size": SIZE}),
        ("scaffold", keys := {"local_steps": 3, "server_rate": 0.5}, keys),
    ],
)
def test_a_method_on_shards_follows_its_rule(tmp_path, name, args, given):
    reference = getattr(serial_methods, name)(own_grad, SECONDS, X, STEP, **given)
    check(tmp_path, load(name, args, bowls()), reference)


def test_ata_follows_its_rule(tmp_path):
    reference = serial_methods.ata(shared_grad, SECONDS, X, STEP, SIZE, confidence=0.8)
    check(tmp_path, load("ata", {"confidence": 0.8}, bowls(shared=True)), reference)


def test_mvr_takes_both_gradients_on_one_sample(tmp_path):
    def noisy_grad(x, worker, round, number):
        noise = gradient_rng(0, worker, round, number).normal(size=4)
        return shared_grad(worker, x) + 0.5 * noise * (1 + x)

    reference = serial_methods.mvr(noisy_grad, SECONDS, X, STEP, SIZE, a=0.3)
    check(tmp_path, load("mvr", {"a": 0.3}, bowls(shared=True, noise=0.5)), reference)


def test_mindflayer_cuts_off_its_trials(tmp_path):
    powers = [
        {"kind": "steps", "times": [0, up], "values": [rate, 0], "period": period}
        for rate, up, period in [(2, 3, 7), (1, 4, 9), (5, 1, 11)]
    ]
    args = {"limit": [0.7, 1, 0.3], "chance": [0.5, 0.4, 0.1], "trials": [3, 2, 4]}
    reference = serial_methods.mindflayer(shared_grad, powers, X, STEP, **args)
    check(tmp_path, load("mindflayer", args, bowls(shared=True), powers), reference)


def test_shadowheart_follows_its_rule(tmp_path, monkeypatch):
    chosen, result = defaultdict(dict), shadowheart.Shadowheart.result

    def spy(self, run, given):
        *_, messages, seed = self.jobs[given.worker]
        chosen[run.k][given.worker] = shadowheart._chosen(4, 1, messages, seed).reshape(-1, 1)
        result(self, run, given)

    monkeypatch.setattr(shadowheart.Shadowheart, "result", spy)
    send = [0.5, 9, 2]
    args = {"coordinates": 1, "compute": SECONDS, "send": send}
    rounds = map(chosen.__getitem__, range(ROUNDS))
    reference = serial_methods.shadowheart(shared_grad, SECONDS, X, STEP, SIZE, 1, send, rounds)
    check(tmp_path, load("shadowheart", args, bowls(shared=True)), reference)
    assert len({len(messages) for messages in chosen[0].values()}) > 1


def test_freya_is_page_on_the_rows_that_arrive(tmp_path, monkeypatch):
    m, rng = 12, np.random.default_rng(0)
    a, b = rng.normal(size=(m, 2)), rng.normal(size=m)
    np.savez(tmp_path / "rows.npz", a=a, b=b)
    (tmp_path / "model.py").write_text(f"""
import numpy as np, torch
def make(worker, workers):
    rows, module = np.load({str(tmp_path / "rows.npz")!r}), torch.nn.Linear(2, 1, False).double()
    torch.nn.init.zeros_(module.weight)
    data = torch.tensor(rows["a"]), torch.tensor(rows["b"])[:, None]
    return module, data, torch.nn.MSELoss()
""")
    came, result = {}, freya.Freya.result

    def spy(self, run, given):
        if run.x.any() or not run.k:  # and not the dry run that predicts the times
            came[run.k] = None if self.missing else [*came.get(run.k, []), given.value[0]]
        result(self, run, given)

    monkeypatch.setattr(freya.Freya, "result", spy)
    problem = {"kind": "torch", "factory": f"{tmp_path / 'model.py'}:make"}
    run = rennala.simulate(load("freya", {}, problem), tmp_path / "out", report=False)
    rounds = [came[k] for k in range(ROUNDS)]
    *_, x = serial_methods.page(
        lambda x, j: 2 * a[j] * (a[j] @ x - b[j]), m, np.zeros(2), STEP, rounds
    )
    assert run.x == pytest.approx(x, rel=1e-9)
    assert all(rows is None or len(rows) == SIZE for rows in rounds)
    assert rounds.count(None) / ROUNDS == pytest.approx(SIZE / (SIZE + m), abs=0.15)


@pytest.mark.parametrize(("name", "limit"), [("rescaled", -2 / 3), ("async", 1 / 2)])
def test_rescaling_finds_the_optimum_that_plain_asynchronous_sgd_misses(tmp_path, name, limit):
    (tmp_path / "two.py").write_text("""
import numpy as np
class Two:
    def __init__(self, worker, workers): self.second = worker == 1
    def initial_point(self): return np.zeros(1)
    def gradient(self, x, rng): return 4 * (x + 3) if self.second else 2 * (x - 4)
""")
    problem = {"kind": "python", "factory": f"{tmp_path / 'two.py'}:Two"}
    experiment = load(name, {}, problem, powers=[1, 0.5], step=0.004, rounds=1500)
    run = rennala.simulate(experiment, tmp_path / "out", report=False)
    assert run.x[0] == pytest.approx(limit, abs=0.04)


@pytest.mark.parametrize("name", BUILT_IN)
def test_with_its_defaults_a_method_learns_under_faults_and_verifies(lab, name):
    cost = {"distribution": "lognorm", "args": {"s": 0.5}}
    own_keys = {"freya": {"args": {"rows": 200}}, "rescaled": {"step_size": 3}}
    link = {"delay": 0.01, "bandwidth": 10**6}
    file = lab.write(
        rounds=60,
        problem={"kind": "logistic", "data": "digits"},
        method={"name": name, "batch_size": 4} | own_keys.get(name, {}),
        workers=[{"count": 3, "power": 20, "decay": 1, "cost": cost, "link": link}],
        chaos={"every": 0.5, "duration": 0.3},
    )
    lab.call("simulate", file, "--out", "out")
    losses = [row["loss"] for row in lab.out.rounds if row["loss"]]
    assert lab.out.summary["status"] == "finished" and losses[-1] < 0.95 * losses[0]
    lab.verify()
