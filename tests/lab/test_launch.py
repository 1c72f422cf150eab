"""A trainer's own loop that follows a run, as it does when the workers take local steps.

Where a step has all the rows and the server takes it, the script must end as under `python`.
"""

import json
import runpy
import sys
from contextlib import chdir
from importlib import import_module
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file

import rennala
from rennala_core.problems.scripts.imports import after_import
from support.harness import wait_for
from support.scripts import launch

pytestmark = pytest.mark.skipif(not find_spec("peft"), reason="the scripts need the extra `dev`")

TRAINER = """
import sys, torch, transformers
torch.manual_seed(0)
config = transformers.LlamaConfig(
    vocab_size=9, hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2
)
model = transformers.LlamaForCausalLM(config)
rows = [torch.randint(9, (2 + i,)) for i in range(8)]
def collate(rows):
    labels = torch.nn.utils.rnn.pad_sequence(rows, True, -100)
    return {"input_ids": labels.clamp(min=0), "labels": labels}
keys = dict(
    per_device_train_batch_size=2, gradient_accumulation_steps=int(sys.argv[1]), report_to=[],
    num_train_epochs=5, learning_rate=0.01, warmup_steps=1, weight_decay=0.1, max_grad_norm=0.5,
    logging_steps=1, adam_epsilon=1e-3, disable_tqdm=True, use_cpu=True,
)
Trainer, extra, resume = transformers.Trainer, {}, None
CHANGE
args = transformers.TrainingArguments("saved", **keys)
trainer = Trainer(model, args, collate, rows, **extra)
try:
    trainer.train(resume)
finally:
    print("trained", file=open("log", "a"))
losses = [each["loss"] for each in trainer.state.log_history if "loss" in each]
torch.save((model.state_dict(), losses), "result")
"""
LIGHTNING = """
import sys, torch, lightning
from torch.utils.data import DataLoader
class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.line = torch.nn.Linear(3, 1)
    def on_after_batch_transfer(self, batch, _):
        return 2 * batch
    def training_step(self, batch, index):
        return {"loss": (self.line(batch) - 1).square().mean()}
    def configure_optimizers(self):
        adam = torch.optim.Adam(self.parameters())
        steps = self.trainer.estimated_stepping_batches
        cycle = torch.optim.lr_scheduler.OneCycleLR(adam, 0.1, steps)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}
torch.manual_seed(0)
keys = dict(max_epochs=8, accumulate_grad_batches=int(sys.argv[1]), gradient_clip_val=0.5)
loader, resume = DataLoader(torch.randn(8, 3), 2, shuffle=True), None
CHANGE
model, trainer = Model(), lightning.Trainer(enable_progress_bar=False, **keys)
try:
    trainer.fit(model, loader, ckpt_path=resume)
finally:
    print("trained", file=open("log", "a"))
torch.save((model.state_dict(), [trainer.global_step, trainer.current_epoch]), "result")
"""
SUBCLASS = """
class Trainer(Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
        return (loss, outputs) if return_outputs else 3 * loss
"""
STOPPED = """
class Stop(transformers.TrainerCallback):
    def on_evaluate(self, args, state, control, metrics, **_):
        print(state.global_step, round(metrics["eval_loss"], 4), file=open("seen", "a"))
        control.should_training_stop = state.global_step == 4
keys |= dict(eval_strategy="steps", eval_steps=1, eval_delay=2, save_steps=2)
extra = {"callbacks": [Stop()], "eval_dataset": rows}
"""
AVERAGED = """
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
def on_train_epoch_end(self):
    print(self.global_step, f"{self.line.bias.item():.4f}", file=open("seen", "a"))
Model.on_train_epoch_end = on_train_epoch_end
keys["callbacks"] = [EMAWeightAveraging(decay=0.5), ModelCheckpoint("saved", save_top_k=-1)]
"""
GIVEN = """
sgd = torch.optim.SGD(model.parameters(), 0.1, 0.9)
extra = {"optimizers": (sgd, torch.optim.lr_scheduler.ExponentialLR(sgd, 0.9))}
"""


def write(lab, script, change=""):
    (lab.path / "train.py").write_text(script.replace("CHANGE", change))
    return "train.py"


def outcome(folder):
    seen = (folder / "seen").read_text() if (folder / "seen").exists() else ""
    saved = sorted(each.name for each in folder.glob("saved/*"))
    return torch.load(folder / "result"), (seen, saved, (folder / "log").read_text())


def under_python(lab, *argv):
    (folder := lab.path / "plain").mkdir()
    with chdir(folder), mock.patch("sys.argv", ["train.py", *map(str, argv)]):
        runpy.run_path("../train.py", run_name="__main__")
    return outcome(folder)


@pytest.mark.parametrize(
    ("script", "change"),
    [(TRAINER, SUBCLASS + STOPPED), (TRAINER, GIVEN), (LIGHTNING, AVERAGED)],
    ids=["callbacks", "its own optimizer", "Lightning"],
)
def test_a_script_evaluates_saves_and_ends_as_under_python(lab, script, change):
    assert launch(lab.path, write(lab, script, change), 2) == 0
    ours, expected = outcome(lab.path), under_python(lab, 4)
    assert ours[1] == expected[1] and ours[1][1] and not lab.out.summary["notes"]
    torch.testing.assert_close(ours[0], expected[0], atol=1e-5, rtol=1e-4)


def test_a_script_goes_on_from_a_checkpoint_of_its_own(lab):
    write(lab, LIGHTNING.replace("Adam(", "SGD("), AVERAGED + "keys['callbacks'].pop(0)")
    text = (lab.path / "train.py").read_text().replace("steps)", "steps, cycle_momentum=False)")
    (lab.path / "train.py").write_text(text)
    expected, _ = under_python(lab, 4)
    resumed = text.replace(
        "model, trainer =", "resume = 'plain/saved/epoch=2-step=3.ckpt'\nmodel, trainer ="
    )
    (lab.path / "train.py").write_text(resumed)
    assert launch(lab.path, "train.py", 2) == 0 and len(lab.out.rounds) == 5
    torch.testing.assert_close(outcome(lab.path)[0], expected, atol=1e-5, rtol=1e-4)


def test_under_adapt_the_script_ends_with_the_runs_model_and_its_seed_counts(lab):
    models = []
    for seed in 1, 2:
        script = write(lab, LIGHTNING, f"torch.manual_seed({seed}); Model.setup = reset")
        reset = "reset = lambda self, stage: [p.data.zero_() for p in self.parameters()]\n"
        (lab.path / script).write_text(reset + (lab.path / script).read_text())
        assert launch(lab.path, script, 1, out=str(seed), adapt=True) == 0
        models.append(load_file(lab.path / str(seed) / "model.safetensors"))
        torch.testing.assert_close(dict(outcome(lab.path)[0][0]), models[-1], atol=0, rtol=0)
    assert not torch.equal(models[0]["line.weight"], models[1]["line.weight"])


def test_rows_that_are_grouped_by_length_are_each_used_once_an_epoch(lab):
    change = """import threading
rows = [{"input_ids": row} for row in rows]
keys |= dict(train_sampling_strategy="group_by_length", num_train_epochs=1)
def collate(some, whole=collate):
    return whole([row["input_ids"] for row in some])
class Trainer(Trainer):
    is_copy = threading.current_thread() is not threading.main_thread()
    def training_step(self, model, inputs, count):
        if self.is_copy:
            print(*(inputs["labels"] >= 0).sum(1).tolist(), file=open("seen", "a"))
        return super().training_step(model, inputs, count)
"""
    workers = [{"power": 10}, {"power": 1}]
    assert launch(lab.path, write(lab, TRAINER, change), 1, workers=workers) == 0
    assert set(map(int, (lab.path / "seen").read_text().split())) == set(range(2, 10))
    assert sum(row["gradients"] for row in lab.out.rounds) == 4


HOOK = """
class Own(transformers.TrainerCallback):
    def {}(*_, **k): {}
extra = {{"callbacks": [Own()]}}
"""
WEIGHED = """
step = Model.training_step
Model.weight = 1.0
Model.training_step = lambda self, *given: step(self, *given)["loss"] * ({})
"""


@pytest.mark.parametrize(
    ("script", "change", "said"),
    [
        (TRAINER, HOOK.format("on_pre_optimizer_step", "pass"), "Own.on_pre_optimizer_step"),
        (
            TRAINER,
            HOOK.format("on_step_end", "model.lm_head.weight.data.mul_(0.9)"),
            "change to `lm_head.weight`",
        ),
        (
            TRAINER,
            HOOK.format("on_epoch_end", "k['optimizer'].param_groups[0]['lr'] = 1.0"),
            "a learning rate that the loop sets, at step 2",
        ),
        (TRAINER, GIVEN + "sgd.register_step_post_hook(print)", "a given optimizer's hooks"),
        (LIGHTNING, WEIGHED.format("1 + self.current_epoch"), "the trainer's step, epoch"),
        (
            LIGHTNING,
            WEIGHED.format("self.weight")
            + "Model.on_train_epoch_start = lambda self: setattr(self, 'weight', 2.0)",
            "depends on `.*weight`",
        ),
        (LIGHTNING, "Model.optimizer_step = lambda *_: None", "Model.optimizer_step"),
        (
            LIGHTNING,
            "loader = DataLoader(loader.dataset, 2, sampler=[0, 1, 2, 3])",
            "epochs over this loader",
        ),
        (LIGHTNING, "keys['strategy'] = 'fsdp'", "the strategy fsdp"),
        ("import sys; sys.exit(0)", "", "rennala trained nothing"),
    ],
    ids=[
        *("gradient hook", "weights", "rate", "step hook", "epoch", "attribute", "own step"),
        *("sampler", "strategy", "plain loop"),
    ],
)
def test_what_the_workers_would_not_see_is_refused_by_name(lab, script, change, said):
    with pytest.raises(rennala.InputError, match=said):
        launch(lab.path, write(lab, script, change), 1)


@pytest.mark.parametrize(
    "change",
    [
        "keys |= {'precision': 'bf16-mixed', 'devices': 2, 'strategy': 'ddp'}",
        "loader = DataLoader(loader.dataset, 2, sampler=torch.utils.data.WeightedRandomSampler("
        "[1] * 8, 8))",
    ],
    ids=["two devices", "a weighted sampler"],
)
def test_other_settings_train(lab, change):
    assert launch(lab.path, write(lab, LIGHTNING, change), 1) == 0
    assert len(lab.out.rounds) == 16 and not lab.out.summary["notes"]
    scores = [*map(json.loads, (lab.out.path / "metrics.jsonl").read_text().splitlines())]
    assert scores[-1]["metrics"]["loss"] < scores[0]["metrics"]["loss"]


@pytest.mark.thorough
def test_a_real_run_is_joined_killed_stopped_and_resumed_and_then_stopped_by_its_script(lab):
    change = """import os, time
Model.on_after_batch_transfer = lambda _, batch, index: time.sleep(0.02) or batch
def on_train_epoch_end(self):
    print(self.current_epoch, file=open("seen", "a"))
    self.trainer.should_stop = os.path.exists("enough")
Model.on_train_epoch_end = on_train_epoch_end
assert "SET_BY_THE_SCRIPT" not in os.environ
os.environ["SET_BY_THE_SCRIPT"], keys["max_epochs"] = "1", 10**5
"""
    script = write(lab, LIGHTNING, change)
    file = lab.write(workers=[{"count": 1}], adapt=True, checkpoint_every=0.2)
    flags = "--experiment", file, "--listen=127.0.0.1:0"
    run = lab.start("launch", *flags, "--out=out", script, 4, env=None)
    joiner = lab.start("launch", "--join", run.address, script, 4, env=None)
    lab.out.wait_for_gradients(0, 1)
    (server,) = (each for each in run.descendants if "server" in each.cmdline())
    wait_for(lambda: lab.out.summary["rounds"])
    server.kill()
    wait_for(lambda: lab.out.events("resume") and len(lab.out.rounds) > 20)
    lab.call("stop", run.address)
    run.wait(130)
    joiner.wait()
    stopped_at = len(lab.out.rounds)
    run = lab.start("launch", *flags, "--resume=out", script, 4, env=None)
    wait_for(lambda: len(lab.out.rounds) > stopped_at + 3)
    (lab.path / "enough").touch()
    run.wait()
    assert (lab.out.summary["status"], lab.out.summary["reason"]) == (
        "finished",
        "the script ended its training",
    )
    assert torch.load(lab.path / "result")[1][0] > 20


def test_two_patches_of_a_module_that_is_imported_later_both_act(tmp_path, monkeypatch):
    (tmp_path / "imported_later.py").write_text("seen = []")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.meta_path", [*sys.meta_path])
    for number in 1, 2:
        after_import("imported_later", lambda module, number=number: module.seen.append(number))
    assert import_module("imported_later").seen == [1, 2]
