import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness import PATIENCE, ROOT

DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent
SCRIPTS = sorted((ROOT / "tests" / "clusters").glob("*.sh"))


@pytest.mark.parametrize(
    "check",
    [
        "check-jsonschema --builtin-schema vendor.compose-spec compose.yaml compose.override.yaml",
        "shellcheck slurm.sh fetch.sh ../.ci/run ../benchmarks/loopback-only",
        " ".join(["shellcheck", *(f"../tests/clusters/{p.name}" for p in SCRIPTS)]),
    ],
)
def test_a_deployment_file_passes_its_checker(check):
    tool, *args = check.split()
    done = subprocess.run(
        [BIN / tool, *args], cwd=DEPLOY, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0 and "WARN" not in done.stdout, done.stdout + done.stderr


def test_the_chart_makes_valid_manifests(tmp_path):
    if not shutil.which("helm"):
        pytest.skip("this needs Helm; `make kubernetes` runs the chart")
    render = "helm", "template", "a", DEPLOY / "chart", "--set", "image=b", "--kube-version", "1.34"
    (tmp_path / "all.yaml").write_bytes(subprocess.check_output(render, timeout=PATIENCE))
    check = BIN / "kubernetes-validate", "--strict", tmp_path / "all.yaml"
    assert b"WARN" not in subprocess.check_output(check, timeout=PATIENCE)


@pytest.mark.parametrize(("gpus", "workers", "share"), [(0, 3, 0), (4, 2, 1), (2, 5, 0.3333)])
def test_ray_workers_reserve_gpus_so_that_all_of_them_fit(gpus, workers, share):
    from rennala.processes.ray_placement import gpu_share

    assert gpu_share(gpus, workers) == share
