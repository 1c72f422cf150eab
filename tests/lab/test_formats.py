"""Each folder in tests/formats is a stopped run, as a release wrote it. They are never edited."""

import shutil

import pytest

import rennala
from rennala_core.folder.files import FORMAT
from support.harness import ROOT

SAMPLES = ROOT / "tests" / "formats"


@pytest.mark.parametrize("name", [*range(1, FORMAT + 1), "3-adapt", "3-epochs", "4-algorithm"])
def test_a_stored_run_opens_reports_resumes_and_verifies(lab, name):
    shutil.copytree(SAMPLES / str(name), lab.out.path)
    before, result = lab.out.rounds, rennala.Result(lab.out.path)
    assert result.rounds == before and result.x.tolist() == lab.out.x.tolist()
    lab.call("report", "out")
    lab.call("run", "--resume", "out")
    assert lab.out.summary["format"] == FORMAT
    if name == 4:  # the evaluations that its checkpoint kept are made up
        assert [row["round"] for row in lab.out.rounds if row["loss"]] == [2, 4, 6, 8, 10, 12]
        before = [a | {"loss": b["loss"]} for a, b in zip(before, lab.out.rounds, strict=False)]
    assert lab.out.rounds[: len(before)] == before and len(lab.out.rounds) > len(before)
    gradients = sum(row["gradients"] for row in lab.out.rounds)
    if name == "3-epochs":
        assert lab.out.rounds[-1]["epoch"] == 4 and lab.out.summary["best"]["round"] > len(before)
    else:
        assert gradients >= 100 * 2 if name == "3-adapt" else len(lab.out.rounds) == 12
    lab.verify()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "summary.json").write_text('{"format": 99}')
    with pytest.raises(rennala.InputError, match=r"format 99.*upgrade rennala"):
        rennala.Result(tmp_path)
