"""A run on three Ray nodes, one of which is removed. test_ray.py starts this with no network."""

import csv
import os
import sys
from pathlib import Path

import psutil
from ray.cluster_utils import Cluster

from support.browser import Site
from support.harness import ENDLESS, Lab, wait_for

MODEL = """
import os
import numpy as np
from helpers.centre import CENTRE

class Problem:
    def __init__(self, worker, workers, log):
        with open(log, "a") as file:
            print(worker, os.getpid(), __file__, file=file)
    def initial_point(self):
        return np.zeros(2)
    def gradient(self, x, rng):
        return x - CENTRE + rng.normal(size=2)
"""


def main(lab, cluster):
    small = {"object_store_memory": 80 << 20, "include_dashboard": False}
    cluster.add_node(num_cpus=0, **small)
    nodes = [cluster.add_node(num_cpus=1, **small) for _ in range(2)]
    (lab.path / "helpers").mkdir()
    (lab.path / "helpers" / "centre.py").write_text("CENTRE = 3")
    (lab.path / "model.py").write_text(MODEL)
    log = lab.path / "made"
    file = lab.write(
        rounds=ENDLESS,
        problem={"kind": "python", "factory": "model.py:Problem", "args": {"log": str(log)}},
        method={"name": "malenia", "batch_size": 3},
        workers=[{"count": 2, "power": 10}, {"power": 10, "link": {"delay": 0.002}}],
        faults=[{"at": 0.2, "worker": 2, "kind": "disconnect", "duration": 0.2}],
    )
    run = lab.start("run", file, "--out", "out", "--ray", cluster.address, "--dashboard")
    key = Path(run.wait_to_say(r"--credentials (\S+)")[1])
    wait_for(lambda: len(lab.out.rounds) > 10 and lab.out.events("heal"))

    calls = [line.split() for line in log.read_text().splitlines()]
    at_server = {pid for worker, pid, _ in calls if worker == "None"}  # with its reference
    made = [call for call in calls if call[1] not in at_server]
    assert all(Path(source).parent != lab.path for _, _, source in made), "the file was not shipped"
    raylets = [node.all_processes["raylet"][0].process.pid for node in nodes]
    homes = {
        int(worker): next(p.pid for p in psutil.Process(int(pid)).parents() if p.pid in raylets)
        for worker, pid, _ in made
    }
    assert set(homes.values()) == set(raylets), "the workers were not spread"
    cluster.remove_node(nodes[raylets.index(homes[0])], allow_graceful=False)
    wait_for(lambda: lab.out.events("leave", worker=0))
    assert "requires a key" in lab.call("stop", run.address, expect=2).stderr
    wait_for(lambda: len(lab.out.events("join", worker=0)) == 2)
    lab.out.wait_for_rounds(10)
    assert Site(run).state(lambda state: state["round"])["states"]
    lab.call("stop", run.address, "--credentials", key)
    run.wait()
    assert not key.exists()
    lab.verify()


def study(lab, cluster):
    """Simulations read shipped copies of a trace and of the code, and match local ones."""
    (lab.path / "speeds.csv").write_text("time,speed\n0,10\n1,30\n2,20\n")
    (library := lab.path / "library").mkdir()  # which the nodes' PYTHONPATH does not have
    (library / "far_centre.py").write_text("CENTRE = 3")
    (lab.path / "helpers" / "centre.py").write_text("from far_centre import CENTRE")
    os.environ["PYTHONPATH"] = str(library)
    sys.path.append(str(library))
    log, trace = lab.path / "simulated", {"kind": "trace", "file": "speeds.csv"}
    problem = {"kind": "python", "factory": "model.py:Problem", "args": {"log": str(log)}}
    file = lab.write(rounds=4, problem=problem, workers=[{"power": trace}])
    lab.call("sweep", file, "--seeds", "2", "--ray", cluster.address, "--out", "far")
    sources = {Path(line.split()[2]).parent for line in log.read_text().splitlines()}
    assert len(sources) == 2 and lab.path not in sources
    lab.call("sweep", file, "--seeds", "2", "--out", "near")
    for name in "sweep.csv", "2/model.safetensors", "2/rounds.csv":
        assert (lab.path / "far" / name).read_bytes() == (lab.path / "near" / name).read_bytes()
    assert "verified" in lab.call("verify", "far/2").stdout

    def folders_after_resume(*flags):
        lab.call("sweep", "--resume", "far", *flags)
        return [row["folder"] for row in csv.DictReader((lab.path / "far" / "sweep.csv").open())]

    assert folders_after_resume() == ["1", "2"]
    (lab.path / "helpers" / "centre.py").write_text("CENTRE = 30")
    assert folders_after_resume("--ray", cluster.address) == ["3", "4"]


if __name__ == "__main__":
    os.environ["RAY_raylet_start_wait_time_s"] = "600"  # noqa: SIM112
    cluster = Cluster()
    try:
        with Lab(Path(sys.argv[1])) as lab:
            main(lab, cluster)
            study(lab, cluster)
    finally:
        cluster.shutdown()
