"""`rennala fault` and `rennala heal`, and what a run says of the faults in force."""

import tomllib

import pytest

from support.harness import ENDLESS, Folder, wait_for

WORKERS = [{"power": 100}, {"count": 2, "power": 100, "link": {"delay": 0.01}}]
MALENIA = {"problem": {"kind": "chain"}, "method": {"name": "malenia", "batch_size": 30}}


@pytest.mark.reports
def test_faults_strike_show_heal_count_in_the_model_and_can_be_simulated_again(lab):
    file = lab.write(rounds=ENDLESS, workers=WORKERS, **MALENIA)
    run = lab.start("run", file, "--out", "out", "--metrics", "0")
    lab.out.wait_for_rounds(2)
    address, worker = run.address, lambda number: lab.status(run.address)["workers"][number]
    assert wait_for(lambda: worker(1)["round_trip"]) >= 0.02 and worker(1)["faults"] == []

    lab.call("fault", address, "partition", "--worker", "1,2", "--direction", "up")
    wait_for(lambda: len(lab.out.events("fault")) == 2)
    was_advised = "Try adapt" in run.output  # as a busy machine may bring about
    wait_for(lambda: worker(2)["silent"] > 3)
    assert worker(1)["faults"] == ["partition"] and worker(1)["connected"]
    shown = lab.call("status", address).stdout.splitlines()[-1]
    assert "silent" in shown and "partition" in shown and "connected" not in shown
    wait_for(lambda: run.scrape()['rennala_worker_silent_seconds{worker="2"}'] > 3)
    assert run.scrape()['rennala_worker_fault{kind="partition",worker="1"}'] == 1
    lab.call("heal", address)
    lab.out.wait_for_rounds(2)

    lab.call("fault", address, "kill", "--worker", "1")
    wait_for(lambda: lab.out.events("leave", worker=1))
    lab.call("heal", address, "--worker", "1")
    flags = "--bandwidth", "1 Mbit/s", "--duration", 0.2
    lab.call("fault", address, "delay", "--worker", "2", *flags)
    wait_for(
        lambda: len(lab.out.events("join", worker=1)) == 2 and len(lab.out.events("heal")) == 4
    )
    lab.out.wait_for_rounds(40)
    assert worker(1)["faults"] == worker(2)["faults"] == []
    lab.call("stop", address)
    run.wait()

    summary, startup = lab.out.summary, lab.out.events("join", worker=1)[1]["seconds"]
    free = summary["rounds"] * 0.12
    assert summary["modelled"] > free + 2 + startup
    assert any("Try adapt" in note for note in summary["notes"]) == was_advised
    faults = tomllib.loads((lab.out.path / "replay.toml").read_text())["faults"]
    assert sorted(fault["kind"] for fault in faults) == ["delay", "kill", "partition", "partition"]
    lab.call(
        "simulate", "out/replay.toml", "--set", f"rounds={summary['rounds']}", "--out", "again"
    )
    assert Folder(lab.path / "again").summary["time"] > free + 2 + startup
    page = (lab.out.path / "report.html").read_text()
    assert 'id="modelled"' in page and "<td>partition (up)</td>" in page and "<td>kill</td>" in page
    lab.verify()


def test_a_fault_that_cannot_be_applied_is_refused_and_strikes_nobody(lab):
    run = lab.launch(rounds=ENDLESS, workers=WORKERS, **MALENIA)
    lab.out.wait_for_rounds(1)
    for args, message in [
        (("freeze", "--worker", "1,0"), "worker 0 has no supervisor"),
        (("freeze", "--worker", "7"), "there is no worker 7"),
        (("freeze", "--worker", "one"), "--worker should be numbers"),
        (("frieze", "--worker", "1"), "freeze"),
        (("delay", "--worker", "1"), "needs a delay"),
        (("delay", "--worker", "1", "--bandwidth", "{kind='packets', file='x'}"), "takes numbers"),
    ]:
        assert message in lab.call("fault", run.address, *args, expect=2).stderr
    lab.call("heal", run.address)
    lab.out.wait_for_rounds(1)
    assert not lab.out.events("fault")


@pytest.mark.parametrize(("keys", "says"), [({}, False), ({"chaos": {}}, True)])
def test_predict_says_when_it_ignores_links_or_faults(lab, keys, says):
    assert ("ignores links" in lab.call("predict", lab.write(**keys)).stderr) == says
