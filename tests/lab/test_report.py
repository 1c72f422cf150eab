import csv
import json
import os
import re
import shutil
import subprocess
from itertools import count

import pytest

import rennala
from support.harness import PATIENCE, Folder, Lab, own_problem

pytestmark = pytest.mark.reports

CHAIN = {"kind": "chain", "dimension": 5}
NASTY = "<script>document.title='run'"


def causes(run):
    page = (run.path / "report.html").read_text()
    found = re.findall(r'data-cause="(.+?)" data-seconds="(.+?)"', page)
    parts = {cause: float(seconds) for cause, seconds in found}
    summary = run.summary
    assert sum(parts.values()) == pytest.approx(summary["time"] - summary["predicted"])
    assert re.search(r'id="blame">(.+?)<', page)[1] == max(parts, key=parts.get)
    return {cause: seconds / sum(parts.values()) for cause, seconds in parts.items()}


def usual(name):
    method = {"name": name, "batch_size": 2}
    return {"rounds": 10, "problem": CHAIN, "method": method, "workers": [{"power": 100}]}


@pytest.mark.parametrize("name", ["rennala", "async"])
@pytest.mark.parametrize(
    ("cause", "changes"),
    [
        ("network", {"workers": [{"power": 100, "link": {"delay": 0.1}}]}),
        ("faults", {"faults": [{"at": 0.03, "kind": "freeze", "duration": 2}]}),
    ],
)
def test_the_report_blames_a_simulated_link_or_fault(tmp_path, name, cause, changes):
    rennala.simulate(rennala.load(usual(name) | changes), tmp_path)
    assert causes(Folder(tmp_path))[cause] == pytest.approx(1)


@pytest.mark.parametrize("name", ["rennala", "async"])
@pytest.mark.parametrize("delays", [(0.01, 0.02, 0.17), (0.01, 0.17, 0.02), (0.17, 0.02, 0.01)])
def test_the_report_shares_the_lost_time_out_as_it_was_recorded(lab, name, delays):
    rennala.simulate(rennala.load(usual(name)), lab.out.path, report=False)
    entries, summary = lab.out.record, lab.out.summary
    header, *rows = csv.reader((lab.out.path / "rounds.csv").read_text().splitlines())
    for lost, entry, row in zip(count(0, 0.2), entries, rows):
        entry["ideal"] = entry["ideal"] and entry["ideal"] + lost
        row[1] = summary["time"] = entry["time"] = entry["time"] + lost + 0.2
        entry["delays"] = delays
    (lab.out.path / "record.jsonl").write_text("".join(json.dumps(e) + "\n" for e in entries))
    (lab.out.path / "summary.json").write_text(json.dumps(summary))
    with (lab.out.path / "rounds.csv").open("w") as file:
        csv.writer(file).writerows([header, *rows])
    lab.call("report", "out")
    shares = [causes(lab.out)[cause] for cause in ("server", "network", "slow compute")]
    assert shares == pytest.approx([delay / 0.2 for delay in delays])


def test_a_real_run_measures_its_link_and_its_slow_compute(lab):
    workers = [{"power": 100, "link": {"delay": 0.05}}]
    run = lab.run(
        **usual("async")
        | {"rounds": 4, "problem": own_problem("Centres", sleep=0.1), "workers": workers}
    )
    for _, network, compute in (entry["delays"] for entry in run.record):
        assert network > 0.08 and compute > 0.08
    assert causes(run)


def test_flat_out_workers_get_powers_in_hindsight_that_another_method_can_replay(lab):
    problem = own_problem("Centres", sleep=0.02, shared=True)
    run = lab.run(rounds=20, problem=problem, method={"batch_size": 6}, workers=[{"count": 2}])
    rates = [
        float(line.split(",")[2]) for line in (run.path / "powers.csv").read_text().split()[1:]
    ]
    assert max(rates) <= 50 and run.summary["hindsight"] >= 20 * 3 * 0.02
    assert run.summary["predicted"] is None
    assert "predicted in hindsight" in (run.path / "report.html").read_text()
    lab.call("simulate", "out/replay.toml", "--out", "same")
    assert Folder(lab.path / "same").summary["time"] == pytest.approx(
        run.summary["hindsight"], rel=0.02
    )
    lab.call("simulate", "out/replay.toml", "--set", "method.name=async", "--out", "other")


def test_runs_overlay_and_figures_are_saved_for_a_paper(lab):
    file = lab.write(rounds=20, problem=CHAIN, workers=[{"count": 40, "power": 9, "decay": 1}])
    for name in "rennala", "async":
        lab.call("simulate", file, "--set", f"method.name={name}", "--out", f"_{name} $x^$")
    lab.call("report", "_rennala $x^$", "_async $x^$", "--out", "both", "--figures", "png")
    assert (lab.path / "both" / "loss.png").read_bytes().startswith(b"\x89PNG")
    assert "_async $x^$" in (lab.path / "both" / "report.html").read_text()
    printed = lab.call("report", "_async $x^$", "--figures", "pdf").stdout
    assert re.findall(r"(\w+)\.pdf", printed) == [
        "times",
        "workers",
        "everyone",
        "loss",
        "staleness",
        "1",
        "2",
    ]
    assert "not a run folder" in lab.call("report", "both", expect=2).stderr


def test_a_report_replaces_only_its_own(lab, monkeypatch):
    file = lab.write(rounds=2, problem=CHAIN, workers=[{"power": 9}])
    for module in "rennala.report.page", "rennala.study.report":  # figures take long to draw
        monkeypatch.setattr(f"{module}._panels", lambda _: [])
    for study in "out", "other":
        lab.call("sweep", file, "--seeds", "2", "--out", study)
    allowed = "out --out of-study", "out/1 --out of-run", "out/1", "out/1 out/2 --out overlay"
    for words in *allowed, *allowed, "out/1 other/2 --out overlay":
        lab.call("report", *words.split())
    (lab.path / "report.html").write_text("The user's own page.")
    before = {path: path.read_bytes() for path in lab.path.rglob("*") if path.is_file()}

    for subject in "out/1 out/2", "out/2", "other":
        for out in "out", "out/1", "of-study", "of-run", ".":
            flags = "--out", out, "--figures", "png"
            assert "would replace" in lab.call("report", *subject.split(), *flags, expect=2).stderr
    with Lab(lab.out.path) as inside:
        assert "holds a study" in inside.call("report", "1", "2", expect=2).stderr
    assert before == {path: path.read_bytes() for path in lab.path.rglob("*") if path.is_file()}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_in_a_browser_the_figures_load_and_a_users_names_stay_text(lab):
    (lab.path / "<script>.csv").write_text(f"{NASTY},y\n1,<img src=x>\n2,b\n")
    lab.call("simulate", lab.write(rounds=5, problem={"data": "<script>.csv"}), "--out", NASTY)
    page = (lab.path / NASTY / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    probe = """<script>onload = () => document.write(JSON.stringify({
        scripts: document.scripts.length, widths: [...document.images].map(i => i.naturalWidth > 0),
        text: document.body.innerText.replaceAll("<", "[") }))</script>"""
    # The page's own policy forbids scripts; without it, only escaping protects the reader.
    (lab.path / "probe.html").write_text(re.sub(r"<meta http-equiv.*", "", page) + probe)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (not os.geteuid())
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={lab.path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    seen = subprocess.check_output(
        [*command, (lab.path / "probe.html").as_uri()], text=True, timeout=PATIENCE
    )
    assert '"scripts":1,"widths":[true,true,true,true,true]' in seen
    assert "[script&gt;.csv: scaled to mean 0 and variance 1: [script&gt;document.title" in seen
