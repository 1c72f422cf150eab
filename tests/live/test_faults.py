"""Faults that really happen, and proof afterwards that the result is right."""

import json
import re
from itertools import pairwise

import psutil
import pytest

from harness import own_problem, wait_for

NOISY = own_problem("Centres", noise=1.0)
KINDS = ["freeze", "partition", "delay", "disconnect", "kill"]


def worker_pids(run):
    """Of the processes that supervisors have started."""
    return {p.pid for p in run.descendants if p.ppid() != run.popen.pid}


@pytest.mark.parametrize("upload", ["each", "sum"])
@pytest.mark.parametrize("name", ["rennala", "malenia"])
def test_every_kind_of_fault_fires_and_the_run_verifies(lab, name, upload):
    faults = [
        {"at": 0.3 + 1.2 * index, "worker": 1, "kind": kind, "duration": 0.7}
        | ({"delay": 0.25} if kind == "delay" else {})
        for index, kind in enumerate(KINDS)
    ]
    method = {"name": name, "upload": upload, "batch_size": 4}
    workers = [{"count": 2, "power": 100}]
    run = lab.launch(rounds=10**6, problem=NOISY, method=method, workers=workers, faults=faults)
    (first_pid,) = wait_for(lambda: worker_pids(run))
    wait_for(lambda: psutil.Process(first_pid).status() == psutil.STATUS_STOPPED, "the freeze")
    healed = wait_for(lambda: lab.out.events("heal", kind="kill"))[0]["time"]
    wait_for(lambda: any(r["time"] > healed and 1 in r["counts"] for r in lab.out.rounds))
    assert first_pid not in worker_pids(run)
    lab.call("stop", run.address)
    run.wait()

    rounds = lab.out.rounds
    heard = [0, *(row["time"] for row in rounds if 1 in row["counts"])]
    for kind in KINDS:
        (began,), (ended,) = (lab.out.events(e, worker=1, kind=kind) for e in ("fault", "heal"))
        silences = (min(b, ended["time"]) - max(a, began["time"]) for a, b in pairwise(heard))
        assert max(silences) > 0.2, f"the {kind} did not hold worker 1 up"
        during = [row for row in rounds if began["time"] < row["time"] < ended["time"]]
        assert name == "malenia" or any(row["counts"].keys() == {0} for row in during)
    assert len(lab.out.events("leave", worker=1)) == 2  # the server cannot see the other three
    assert all(row["time"] >= row["predicted"] for row in rounds)
    lab.verify()


@pytest.mark.parametrize(("name", "upload"), [("rennala", "each"), ("malenia", "sum")])
def test_an_upload_cut_by_a_kill_adds_nothing(lab, name, upload):
    # At 2 MB/s the point arrives after 2 s, and the gradient would need until 4 s.
    run = lab.run(
        rounds=1,
        problem=own_problem("Centres", size=500_000, noise=1.0),
        method={"name": name, "upload": upload, "batch_size": 1},
        workers=[{"power": 10, "link": {"bandwidth": 2e6}}],
        faults=[{"at": 3.5, "kind": "kill", "duration": 0.1}],
    )
    (left,) = run.events("leave")
    assert 0 < left["upload_cut_at"] < 4_000_000
    assert run.summary["status"] == "finished" and run.summary["time"] > 7
    lab.verify()


def test_the_others_finish_a_round_when_a_worker_announces_and_is_then_cut_off(lab):
    # Worker 1's count arrives after 1 s, and the request for its sum would reach it after 1.5 s.
    run = lab.run(
        rounds=1,
        problem=NOISY,
        method={"upload": "sum", "batch_size": 20},
        workers=[{"power": 8}, {"power": 1000, "link": {"delay": 0.5}}],
        faults=[{"at": 1.4, "worker": 1, "kind": "partition"}],
    )
    early, _ = json.loads((run.path / "record.jsonl").read_text())["used"]
    assert early[3] < 20, "worker 0 was asked early only because worker 1 had announced"
    assert run.rounds[0]["counts"].keys() == {0} and not run.events("leave")
    assert run.summary["status"] == "finished"
    lab.verify()


def test_a_cancel_does_not_wait_behind_a_tensor(lab):
    problem = own_problem("Centres", size=2_000_000)
    run = lab.launch(problem=problem, workers=[{"power": 1, "link": {"bandwidth": 100_000}}])
    wait_for(lambda: lab.status(run.address)["time"] > 1)
    # The point needs 160 s, and the server gives up on an acknowledgement after 5.
    assert "it had no work" in lab.call("cancel", run.address, "--worker", 0).stdout


def test_chaos_draws_the_same_faults_for_real_as_in_the_simulator(lab):
    chaos = {"every": 0.3, "duration": 0.1, "kinds": ["freeze", "partition", "delay"]}
    workers = [{"count": 2, "power": 400, "link": {"delay": 0.005}}]
    run = lab.run(rounds=50, problem=NOISY, workers=workers, chaos=chaos)
    lab.call("simulate", "experiment.toml", "--out", "simulated")
    simulated = type(run)(lab.path / "simulated")
    for worker in 0, 1:
        real, drawn = (
            [e["kind"] for e in r.events("fault", worker=worker)] for r in (run, simulated)
        )
        assert real[:2] == drawn[:2] and len(real) >= 2
    assert [row["modelled"] for row in run.rounds] == [row["time"] for row in simulated.rounds]
    assert run.summary["modelled"] > run.summary["predicted"]
    lab.verify()


def edit(path, pattern, replacement, line):
    lines = path.read_text().splitlines(keepends=True)
    lines[line], changes = re.subn(pattern, replacement, lines[line], count=1)
    assert changes
    path.write_text("".join(lines))


def test_verify_names_the_round_that_was_altered(lab):
    method = {"name": "malenia", "batch_size": 2, "step_size": 0.5}
    file = lab.write(problem=NOISY, method=method, workers=[{"power": 30}, {"power": 10}])
    lab.call("simulate", file, "--out", "out")
    lab.verify()

    def complaint():
        return lab.call("verify", "out", expect=1).stderr

    edit(lab.out.path / "rounds.csv", ",4,0:3 1:1,", ",3,0:2 1:1,", line=3)
    assert "round 3: the counts in rounds.csv" in complaint()
    # A forger who also mends the record is caught by the gradient itself.
    edit(lab.out.path / "record.jsonl", r"\[0,3,2,1\],", "", line=2)
    assert "round 3: its counts" in complaint()
    edit(lab.out.path / "record.jsonl", r"0\.16666+", "0.25", line=2)
    assert "round 3: the recomputed gradient differs" in complaint()


def test_verify_notices_a_changed_model(lab):
    lab.call("simulate", lab.write(problem=NOISY, rounds=5), "--out", "out")
    model = lab.out.path / "model.safetensors"
    model.write_bytes(model.read_bytes()[:-8] + bytes(8))
    assert "model.safetensors: differs" in lab.call("verify", "out", expect=1).stderr
