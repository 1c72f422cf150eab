import os
import random
import resource
import signal
import subprocess
import time

import pytest

from harness import Folder, free_address, own_problem, wait_for

EXPERIMENT = {
    "checkpoint_every": 0.05,
    "problem": {"kind": "quadratic", "dimension": 20, "noise": 0.1},
    "method": {"name": "malenia", "batch_size": 4, "update": "adam", "average": True},
    "workers": [{"count": 2, "power": 400, "decay": 1}],
}


def assert_each_round_once(run, rounds):
    assert [row["round"] for row in run.rounds] == list(range(1, rounds + 1))
    times = [row["time"] for row in run.rounds]
    assert times == sorted(times) and run.summary["status"] == "finished"
    assert all(row["time"] >= row["predicted"] for row in run.rounds)


def test_a_server_killed_at_20_random_moments_records_each_round_once(lab):
    rng, address = random.Random(0), free_address()
    command = "server", lab.write(rounds=900, **EXPERIMENT), "--listen", address, "--resume", "out"
    workers = [lab.start("worker", address) for _ in range(2)]
    for kill in range(24):
        joins, server = len(lab.out.events("join")), lab.start(*command)
        if kill % 6:  # the other four strike while it is starting
            wait_for(lambda joins=joins: len(lab.out.events("join")) >= joins + 2)
        time.sleep(rng.uniform(0, 0.3))
        server.popen.kill()
        server.wait(expect=-signal.SIGKILL)
    for name in "rounds.csv", "events.jsonl", "record.jsonl":
        with (lab.out.path / name).open("a") as log:
            log.write('{"torn')
    assert lab.out.summary["rounds"] > 0
    lab.call(*command)
    for worker in workers:
        worker.wait()
    assert_each_round_once(lab.out, 900)
    assert len(lab.out.events("resume")) >= 20
    lab.verify()
    assert "finished after 900" in lab.call(*command).stdout


def test_faults_on_the_server_count_as_time(lab):
    faults = [
        {"at": 0.5, "worker": "server", "kind": "freeze", "duration": 0.5},
        {"at": 1.2, "worker": "server", "kind": "kill", "duration": 1},
    ]
    run = lab.run(rounds=150, faults=faults, **EXPERIMENT)
    assert [event["kind"] for event in run.events("fault", worker="server")] == ["freeze", "kill"]
    assert len(run.events("resume")) == 1 and len(run.events("join")) == 4
    assert not [row for row in run.rounds if 0.8 < row["time"] < 1 or 1.5 < row["time"] < 2.2]
    assert run.summary["time"] > 2.2
    assert_each_round_once(run, 150)
    lab.verify()


def test_a_stopped_run_resumes_with_its_changed_power_and_only_as_itself(lab):
    run = lab.launch(rounds=10**6, **EXPERIMENT)
    lab.out.wait_for_rounds(1)
    lab.call("power", run.address, "--worker", 1, "20")
    assert "another server" in lab.call("run", "--resume", "out", expect=2).stderr
    lab.call("stop", run.address)
    run.wait()
    stopped = lab.out.rounds
    said = lab.call("run", "experiment.toml", "--resume", "out", "--set", "seed=1", expect=2).stderr
    assert "seed = 0, not 1" in said
    lab.call("run", "--resume", "out", "--set", f"max_time={stopped[-1]['time'] + 2}")
    *_, before, last = lab.out.rounds
    assert lab.out.rounds[: len(stopped)] == stopped and last["round"] > len(stopped)
    assert last["time"] - before["time"] >= 0.05
    lab.verify()


def test_a_write_that_fails_is_reported_and_the_run_resumes(lab):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    file = lab.write(rounds=200, **EXPERIMENT)
    said = lab.call("run", file, "--out", "out", expect=1, preexec_fn=limit_file_size).stderr
    assert "cannot write to" in said and "--resume" in said and "Traceback" not in said
    assert lab.out.summary["status"] == "failed"
    lab.call("run", "--resume", "out")
    assert_each_round_once(lab.out, 200)
    lab.verify()


def test_a_full_disk_leaves_the_last_checkpoint_whole(lab):
    disk = lab.path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk]
    if os.geteuid() or subprocess.run(mount).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        run = lab.start("run", lab.write(rounds=10**6, **EXPERIMENT), "--out", "disk/out")
        wait_for(lambda: Folder(disk / "out").rounds and Folder(disk / "out").summary["rounds"])
        with pytest.raises(OSError), (disk / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(4096))
        said = run.wait(expect=1)
        assert "No space left on device" in said and "Traceback" not in said
        assert "verified" in lab.call("verify", "disk/out").stdout
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_run_with_a_metric_that_is_not_a_number_resumes(lab):
    faults = [{"at": 0.1, "worker": "server", "duration": 0.1}]
    run = lab.run(rounds=5, problem=own_problem("unlucky"), workers=[{"power": 500}], faults=faults)
    assert run.events("resume") and run.summary["metrics"] == {"loss": 1, "auc": None}


def test_ctrl_c_while_the_server_restarts_stops_the_run(lab):
    run = lab.launch(
        rounds=10**6, faults=[{"at": 0.1, "worker": "server", "duration": 0.1}], **EXPERIMENT
    )
    wait_for(lambda: lab.out.events("heal"))
    run.popen.send_signal(signal.SIGINT)
    run.wait(expect=130)
    assert lab.out.summary["status"] == "stopped"
