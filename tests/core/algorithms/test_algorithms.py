"""`rennala.Algorithm`, in the simulator."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import rennala
from support import algorithms, torch_problems
from support.harness import ROOT

FILE = algorithms.__file__
QUADRATIC = {"kind": "quadratic", "dimension": 20, "noise": 0.1}
SINE = {"kind": "sine", "mean": 2, "amplitude": 1.9, "period": 3}
UNEVEN = [{"power": 3}, {"power": 3}, {"power": SINE}, {"power": 0.7}]
LOGNORMAL = {"distribution": "lognorm", "args": {"s": 1}}


def simulate(folder, name, workers=UNEVEN, problem=QUADRATIC, rounds=40, **method):
    method = {"name": name, "batch_size": 6, "step_size": 0.05} | method
    document = {"rounds": rounds, "problem": problem, "method": method, "workers": workers}
    return rennala.simulate(rennala.load(document), folder, report=False)


@pytest.mark.parametrize("cost", [{}, {"cost": LOGNORMAL}], ids=["fixed", "random"])
@pytest.mark.parametrize("update", ["sgd", "adam", "accelerated"])
@pytest.mark.parametrize("name", ["Rennala", "Malenia", "Ringmaster"])
def test_a_method_written_as_an_algorithm_gives_the_same_run(tmp_path, name, update, cost):
    workers = [each | cost for each in UNEVEN]
    built_in = simulate(tmp_path / "a", name.lower(), workers, update=update)
    own = simulate(tmp_path / "b", f"{FILE}:{name}", workers, update=update)
    for ours, theirs in zip(own.rounds, built_in.rounds, strict=True):
        assert ours["time"] == pytest.approx(theirs["time"], rel=1e-12)
        assert ours["counts"] == theirs["counts"]
    assert own.x == pytest.approx(built_in.x, rel=1e-9, abs=1e-12)


def test_a_module_keeps_its_buffers_and_its_frozen_and_unused_parameters(lab):
    problem = {"kind": "torch", "factory": f"{torch_problems.__file__}:awkward"}
    keys = {"problem": problem, "rounds": 6, "update": "adamw", "weight_decay": 0.1}
    built_in = simulate(lab.path / "built_in", "rennala", **keys)
    own = simulate(lab.out.path, f"{FILE}:Rennala", **keys)
    assert own.x == pytest.approx(built_in.x, rel=1e-3, abs=1e-4)
    lab.verify()


def test_a_result_goes_before_a_timer_of_the_same_instant(tmp_path):
    run = simulate(tmp_path, f"{FILE}:Deadline", [{"power": 10}], args={"seconds": 0.3}, rounds=20)
    assert [row["gradients"] for row in run.rounds] == [3] * 20
    assert run.summary["time"] == pytest.approx(6)


def test_a_link_carries_the_size_of_what_is_sent(tmp_path):
    problem = QUADRATIC | {"dimension": 10_000}
    workers = [{"power": 100, "link": {"up": {"bandwidth": 80_000}}}]
    dense, sparse = (
        simulate(
            tmp_path / name, f"{FILE}:{name}", workers, problem, rounds=3, batch_size=1
        ).summary
        for name in ("Rennala", "TopOne")
    )
    assert dense["time"] > 3 and sparse["time"] < 0.1
    assert sparse["workers"][0]["bytes_sent"] < 2000 < 240_000 < dense["workers"][0]["bytes_sent"]


def line_of(text):
    lines = Path(FILE).read_text().splitlines()
    return next(number for number, line in enumerate(lines, 1) if text in line)


@pytest.mark.parametrize(
    ("how", "words", "line"),
    [
        ("raises", "KeyError", "the line that raises"),
        ("stalls", "has stalled in round 3", "super().result(run, result)"),
        ("keeps_a_lock", "self.lock", "self.lock ="),
        ("keeps_views", "a part of `self.table` again in `self.views`", "self.views ="),
        ("keeps_a_list_twice", "a part of itself again", "self.lists ="),
        ("sends_a_function", "cannot be sent", "run.send(0, print)"),
        ("names_nobody", "no worker 4", "run.send(run.n,"),
        ("steps_short", "needs shape", "run.step(run.x[1:])"),
        ("writes_to_x", "read-only", "run.x[0] = 1"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, how, words, line):
    with pytest.raises(rennala.InputError, match=re.escape(words)) as caught:
        simulate(tmp_path, f"{FILE}:Faulty", args={"how": how})
    number = line_of(line) - (how == "stalls")  # the line of the method that left no job
    assert "Faulty" in str(caught.value)
    assert re.search(rf"algorithms.py.?, line {number}\b", str(caught.value))


def test_a_step_that_is_not_finite_ends_the_run_with_the_last_sound_model(tmp_path):
    run = simulate(tmp_path, f"{FILE}:Rennala", step_size=1e200)
    assert run.summary["status"] == "diverged" and np.isfinite(run.x).all()


def test_verify_notices_that_the_algorithm_has_changed(lab):
    file = Path(shutil.copy(FILE, lab.path / "mine.py"))
    simulate(lab.out.path, f"{file}:Erratic")
    lab.verify()
    file.write_text(file.read_text().replace("random() < 0.3", "random() < 0.6"))
    assert "unlike in the record" in lab.call("verify", "out", expect=1, env=None).stderr


@pytest.mark.parametrize(
    "keys", [{"epochs": 1}, {"method.precision": "int8"}, {"local": {}}, {"adapt": True}], ids=str
)
def test_a_key_that_an_algorithm_would_ignore_is_refused(tmp_path, keys):
    with pytest.raises(rennala.InputError, match=next(iter(keys))):
        document = {"method": {"name": "mvr"}, "workers": [{"power": 1}]}
        rennala.simulate(rennala.load(document, keys), tmp_path)


def test_the_manual_shows_the_example_and_that_learns(tmp_path):
    folder, page = ROOT / "examples" / "own_algorithm", (ROOT / "docs" / "methods.md").read_text()
    assert all((folder / name).read_text() in page for name in ("deadline.py", "experiment.toml"))
    run = rennala.simulate(rennala.load(folder / "experiment.toml"), tmp_path, report=False)
    assert run.summary["metrics"]["accuracy"] > 0.85


def test_work_must_be_a_static_method(tmp_path):
    line = line_of("def work(self")
    with pytest.raises(rennala.InputError, match=rf"line {line}.*@staticmethod"):
        simulate(tmp_path, f"{FILE}:NotStatic")


def test_a_stall_names_the_workers_whose_jobs_are_open(tmp_path):
    workers = [{"power": 1}, {"power": 1, "cost": LOGNORMAL | {"never": 1}}]
    summary = simulate(tmp_path, "scaffold", workers).summary
    assert summary["status"] == "stalled" and summary["reason"].endswith("waiting for worker 1")
