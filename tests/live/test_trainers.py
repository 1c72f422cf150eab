"""Hugging Face and Lightning scripts under `rennala launch`, against the same under `python`."""

import os
import signal
from collections import Counter
from importlib.util import find_spec

import pytest
import torch

from support.harness import wait_for
from support.trainers import LIGHTNING, TRAINER, assert_same_outcome, run_in

pytestmark = pytest.mark.skipif(not find_spec("peft"), reason="the scripts need the extra `dev`")


def scripts(*, thorough):
    """`make test` takes each scenario through one library, and `make test-thorough` the other."""
    return [
        pytest.param(script, id=name, marks=[pytest.mark.thorough] * (name == thorough))
        for name, script in (("Trainer", TRAINER), ("Lightning", LIGHTNING))
    ]


def launch(lab, script, *argv, flags=("--out", "out"), **experiment):
    flags = "--experiment", lab.write(**experiment), *flags
    return lab.start("launch", *flags, script, *argv, env=os.environ)


def outcome(lab, run):
    run.wait()
    return run.results, torch.load(lab.path / "result.pt")


@pytest.mark.parametrize("script", scripts(thorough="Lightning"))
def test_another_process_computes_every_batch_with_the_scripts_own_dropout(lab, script):
    run = launch(lab, script, 1, "dropout", workers=[{"link": {}}])
    expected = run_in(lab.path / "plain", script, 1, "dropout")
    assert_same_outcome(outcome(lab, run), expected)
    assert "pieces once" in lab.call("verify", "out").stdout


@pytest.mark.parametrize("script", scripts(thorough="Trainer"))
def test_two_uneven_workers_and_their_server_are_each_killed(lab, script):
    workers = [{"power": 40}, {"power": 25, "link": {"delay": 0.002}}]
    faults = [{"kind": "kill", "worker": w, "round": 2, "duration": 0.1} for w in (0, 1)]
    faults.append({"kind": "kill", "worker": "server", "round": 5, "duration": 0.1})
    (gate := lab.path / "gate").write_text("3")
    run = launch(lab, script, 2, "gated", workers=workers, faults=faults)
    expected = run_in(lab.path / "plain", script, 4)
    wait_for(lambda: run.popen.poll() is not None or len(lab.out.events("join")) >= 4)
    gate.write_text("99")
    assert_same_outcome(outcome(lab, run), expected)
    used = sum((Counter(row["counts"]) for row in lab.out.rounds), Counter())
    assert used.keys() == {0, 1} and lab.out.events("resume")


RESUMED = {
    "Trainer": """
import transformers
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(12))
    def forward(self, x):
        return {"loss": loss_of(self.w, x, trainer.state.global_step)}
model = Net()
arguments = transformers.TrainingArguments(
    "saved", per_device_train_batch_size=1, num_train_epochs=3, learning_rate=0.1, report_to=[],
    save_strategy="no", disable_tqdm=True, use_cpu=True,
)
trainer = transformers.Trainer(model, arguments, train_dataset=[{"x": n} for n in range(12)])
trainer.train()
""",
    "Lightning": """
import lightning
class Net(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(12))
    def training_step(self, x):
        return loss_of(self.w, x, self.global_step)
    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)
model = Net()
trainer = lightning.Trainer(max_epochs=3, enable_checkpointing=False, enable_progress_bar=False)
trainer.fit(model, torch.utils.data.DataLoader(range(12)))
""",
}
WAITING = """
import os, time, torch
def loss_of(w, row, step):
    while step == 17 and os.path.exists("gate"):
        os.close(os.open("reached", os.O_CREAT))
        time.sleep(0.02)
    return (w[row] - w.mean() - 1).square().sum()
LIBRARY
torch.save(model.state_dict(), "result.pt")
"""


@pytest.mark.thorough
@pytest.mark.parametrize("library", RESUMED)
def test_a_script_that_saves_nothing_is_interrupted_and_resumed_in_mid_epoch(lab, library):
    (script := lab.path / "train.py").write_text(WAITING.replace("LIBRARY", RESUMED[library]))
    (gate := lab.path / "gate").touch()
    experiment = {"workers": [{"count": 1}], "checkpoint_every": 0.001}
    run = launch(lab, script, **experiment)
    expected = run_in(lab.path / "plain", script)[1]
    wait_for(lambda: run.popen.poll() is not None or (lab.path / "reached").exists())
    run.popen.send_signal(signal.SIGINT)
    run.wait(expect=130)
    assert lab.out.summary["status"] == "stopped" and lab.out.summary["rounds"] == 17
    gate.unlink()
    resumed = launch(lab, script, flags=("--resume", "out"), **experiment)
    torch.testing.assert_close(outcome(lab, resumed)[1], expected, rtol=0, atol=1e-6)
    assert lab.out.summary["status"] == "finished" and 36 <= len(lab.out.rounds) < 17 + 36
    assert "pieces once" in lab.call("verify", "out").stdout
    if library == "Trainer":  # which would take one more step
        script.write_text(script.read_text().replace("num_train_epochs=3", "max_steps=30"))
        again = launch(lab, script, flags=("--resume", "out"), **experiment)
        torch.testing.assert_close(outcome(lab, again)[1], expected, rtol=0, atol=1e-6)


JOINED = """
import sys, time, lightning, torch
class Net(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(12))
    def training_step(self, rows):
        time.sleep(0.01 * len(rows))
        return (self.w[rows] - self.w.mean() - 1).square().mean()
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)
model = Net()
trainer = lightning.Trainer(max_epochs=9, accumulate_grad_batches=int(sys.argv[1]), barebones=True)
trainer.fit(model, torch.utils.data.DataLoader(range(12), 4))
torch.save(model.state_dict(), "result.pt")
"""


def test_another_machine_joins_and_cuts_its_own_batches(lab):
    (script := lab.path / "train.py").write_text(JOINED)
    flags = "--out", "out", "--listen", "127.0.0.1:0", "--set", "method.batch_size=3"
    run = launch(lab, script, 1, flags=flags, workers=[{}], min_workers=2)
    joiner = lab.start("launch", "--join", run.address, "--micro-batch", 3, script, 1, env=None)
    expected = run_in(lab.path / "plain", script, 3)[1]
    torch.testing.assert_close(outcome(lab, run)[1], expected, rtol=0, atol=1e-5)
    joiner.wait()
    assert [event["worker"] for event in lab.out.events("join")] == [0, 1]
