"""The first release's own code, out of git's history, beside today's."""

import io
import os
import subprocess
import tarfile

import pytest

import torch_problems
from harness import ROOT, free_address

RELEASE, PACKAGES = "dd1e7a4", ["lab", "server", "worker", "proto", "core"]
PROBLEM = {"kind": "torch", "factory": f"{torch_problems.__file__}:wide", "split": "iid"}
EXPERIMENT = {
    "rounds": 5,
    "problem": PROBLEM,
    "method": {"name": "malenia", "batch_size": 4, "update": "adam", "step_size": 0.01},
    "workers": [{"count": 2}],
}


@pytest.fixture
def old(lab):
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, *PACKAGES], capture_output=True
    )
    if archive.returncode:
        pytest.skip("this copy has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(lab.path / "old", filter="data")
    path = os.pathsep.join(str(lab.path / "old" / name) for name in PACKAGES)
    return lambda *args: lab.start(*args, env=os.environ | {"PYTHONPATH": path})


def test_each_works_with_the_other_and_its_run_goes_on_here_to_the_bit(lab, old):
    address, file = free_address(), lab.write(**EXPERIMENT)
    join = "worker", address, "--problem", PROBLEM["factory"]

    def train(server):
        for process in server, *[start(*join) for start in (old, lab.start)]:
            process.wait()
        assert "match exactly" in lab.call("verify", "out").stdout
        return lab.out.summary["format"], lab.out.summary["rounds"]

    assert train(old("server", file, "--out", "out", "--listen", address)) == (1, 5)
    resume = "--resume", "out", "--set", "rounds=9", "--listen", address
    assert train(lab.start("server", *resume)) == (2, 9)


def test_its_worker_is_refused_a_run_with_local_steps(lab, old):
    server = lab.serve(problem={"kind": "chain"}, local={})
    assert "this run uses local" in old("worker", server.address).wait(expect=2)
