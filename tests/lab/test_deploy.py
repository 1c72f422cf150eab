import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import rennala
from harness import PATIENCE, ROOT

DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent


@pytest.mark.parametrize(
    "check",
    [
        "check-jsonschema --builtin-schema vendor.compose-spec compose.yaml",
        "kubernetes-validate --strict kubernetes.yaml",
        "shellcheck slurm.sh ../.ci/run ../benchmarks/loopback-only",
    ],
)
def test_a_deployment_file_passes_its_checker(check):
    tool, *args = check.split()
    done = subprocess.run(
        [BIN / tool, *args], cwd=DEPLOY, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0 and "WARN" not in done.stdout, done.stdout + done.stderr


def test_the_manifests_have_a_pod_for_each_place():
    documents = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    by_kind = {document["kind"]: document for document in documents}
    experiment = rennala.load(tomllib.loads(by_kind["ConfigMap"]["data"]["experiment.toml"]))
    assert experiment.size == by_kind["StatefulSet"]["spec"]["replicas"]


@pytest.mark.parametrize(("srun", "status"), [("exit 1", "stopped"), ('shift 2; "$@"', "finished")])
def test_the_slurm_script_ends_with_its_run_or_with_its_last_worker(lab, srun, status):
    """With stand-ins for Slurm's commands, a quicker `sleep`, and the server on loopback."""
    stand_ins = {
        "srun": f"until [ -e out/checkpoint.safetensors ]; do /bin/sleep 0.1; done; {srun}",
        "hostname": "echo 127.0.0.1",
        "sleep": "/bin/sleep 0.1" if status == "stopped" else "/bin/sleep 5",
    }
    for name, text in stand_ins.items():
        (lab.path / name).write_text(f"#!/bin/sh\n{text}\n")
        (lab.path / name).chmod(0o755)
    script = (DEPLOY / "slurm.sh").read_text().replace("0.0.0.0", "127.0.0.1")
    file = lab.write(rounds=2, problem={"kind": "chain"}, workers=[{}])
    job = {"SLURM_JOB_ID": str(os.getpid()), "SLURM_PROCID": "0"}
    job["PATH"] = os.pathsep.join([str(lab.path), str(BIN), os.environ["PATH"]])
    subprocess.run(
        ["bash", "-c", script, "-", file, "out"],
        cwd=lab.path,
        env=os.environ | job,
        timeout=PATIENCE,
    )
    assert lab.out.summary["status"] == status


@pytest.mark.parametrize(("gpus", "workers", "share"), [(0, 3, 0), (4, 2, 1), (2, 5, 0.3333)])
def test_ray_workers_reserve_gpus_so_that_all_of_them_fit(gpus, workers, share):
    from rennala.processes.ray_placement import gpu_share

    assert gpu_share(gpus, workers) == share
