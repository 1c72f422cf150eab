"""Algorithms and random times on real processes."""

import shutil

import pytest

from rennala_core.methods.algorithm import BUILT_IN
from support import algorithms, torch_problems
from support.harness import wait_for

FILE = algorithms.__file__
QUADRATIC = {"kind": "quadratic", "dimension": 20, "noise": 0.01}
DIGITS = {"kind": "logistic", "data": "digits"}
IN_EVERY_RUN = ("mindflayer", "scaffold")  # between them, they have timers, `work` and large state


@pytest.mark.parametrize(
    "name",
    [n if n in IN_EVERY_RUN else pytest.param(n, marks=pytest.mark.thorough) for n in BUILT_IN],
)
def test_a_method_trains_through_kills_and_a_partition_and_verifies(lab, name):
    def is_through():
        resumes = lab.out.events("resume")
        return resumes and len(lab.out.rounds_within(resumes[0]["time"])) >= 30

    run = lab.run_until(
        is_through,
        checkpoint_every=0.2,
        problem=DIGITS,
        method={"name": name, "batch_size": 4, "args": {"rows": 200} if name == "freya" else {}},
        workers=[{"count": 3, "power": 200, "decay": 1}],
        faults=[
            {"round": 3, "worker": 0, "kind": "kill", "duration": 0.1},
            {"round": 6, "worker": 1, "kind": "partition", "duration": 0.2},
            {"round": 25, "worker": "server", "kind": "kill", "duration": 0.1},
        ],
    )
    assert {"kill", "partition"} <= {each["kind"] for each in run.events("fault")}
    losses = [row["loss"] for row in run.rounds if row["loss"]]
    assert losses[-1] < losses[0]
    lab.verify()


def test_an_erratic_algorithm_on_a_module_with_buffers_resumes_and_verifies(lab):
    lab.run(
        rounds=15,
        problem={"kind": "torch", "factory": f"{torch_problems.__file__}:awkward"},
        method={"name": f"{FILE}:Erratic", "update": "adam", "step_size": 0.01},
        workers=[{}, {"link": {"delay": 0.002}}],
    )
    lab.call("run", "--resume", "out", "--set", "rounds=40")
    assert lab.out.summary["rounds"] >= 40
    lab.verify()


def test_a_worker_by_itself_runs_only_the_work_that_it_was_started_with(lab):
    shutil.copy(FILE, lab.path / "mine.py")
    server = lab.serve(rounds=5, problem=QUADRATIC, method={"name": "mine.py:TopOne"}, workers=[{}])
    assert "--problem" in lab.call("worker", server.address, expect=2).stderr
    lab.call("worker", server.address, "--problem", "experiment.toml")
    server.wait()
    lab.verify()


def test_an_algorithm_that_raises_ends_the_run_and_keeps_its_rounds(lab):
    method = {"name": f"{FILE}:Faulty", "args": {"how": "raises"}, "batch_size": 2}
    run = lab.run(expect=2, rounds=9, problem=QUADRATIC, method=method, workers=[{}])
    assert "the line that raises" in lab.said and "Faulty.result()" in lab.said
    wait_for(lambda: run.summary["status"] == "failed")
    lab.verify()


@pytest.mark.parametrize(
    "cost",
    [{"distribution": "lognorm", "args": {"s": 1}}, {"function": f"{FILE}:two_or_half"}],
    ids=["distribution", "function"],
)
def test_a_real_worker_spends_the_costs_that_the_predictor_draws(lab, cost):
    workers = [{"power": 100, "cost": cost}]
    run = lab.run(rounds=40, problem=QUADRATIC, method={"batch_size": 1}, workers=workers)
    ends = [{"time": 0, "predicted": 0}, *run.rounds]
    drawn = [b["predicted"] - a["predicted"] for a, b in zip(ends, run.rounds, strict=False)]
    took = [b["time"] - a["time"] for a, b in zip(ends, run.rounds, strict=False)]
    assert max(drawn) > 3 * min(drawn)
    assert all(real >= least - 1e-6 for real, least in zip(took, drawn, strict=True))
