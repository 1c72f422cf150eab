"""The example scripts, on small models made from a config, so that no hub is needed."""

import json
from importlib.util import find_spec

import pytest
import torch
from safetensors.numpy import load_file

import rennala
from support.harness import ROOT
from support.scripts import launch

pytestmark = pytest.mark.skipif(not find_spec("peft"), reason="the scripts need the extra `dev`")

WORDS = ["[PAD]", "[UNK]", *["red", "green", "blue", "one", "two", "three"]]
SIZES = {"vocab_size": len(WORDS), "num_hidden_layers": 1, "num_attention_heads": 2}


def small_model(folder, kind):
    import tokenizers
    import transformers

    words = tokenizers.models.WordLevel({word: i for i, word in enumerate(WORDS)}, "[UNK]")
    tokenizer = tokenizers.Tokenizer(words)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    fast = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="[PAD]")
    fast.save_pretrained(folder)
    torch.manual_seed(0)
    sizes = SIZES | {"hidden_size": 16, "intermediate_size": 16, "initializer_range": 0.3}
    config = transformers.AutoConfig.for_model(kind, **sizes)
    transformers.AutoModel.from_config(config).save_pretrained(folder)


def test_the_classifier_stops_early_and_from_pretrained_opens_its_best(lab, capsys):
    from transformers import pipeline

    small_model(lab.path / "base", "bert")
    lines = ["red green;colour", "blue;colour", "one two three;number", "two;number"] * 10
    (lab.path / "rows.csv").write_text("Text;Label\r\n" + "\r\n".join(lines), "utf-8-sig")
    flags = "--model=base", "--data=rows.csv", "--learning-rate=0.02", "--epochs=50"
    assert launch(lab.path, ROOT / "examples/classifier/classifier.py", *flags) == 0
    assert capsys.readouterr().out.count("held-out accuracy: 1.0") == 1
    checkpoints = list((lab.path / "tuned").glob("checkpoint-*"))
    state = json.loads((checkpoints[0] / "trainer_state.json").read_text())
    assert state["epoch"] < 10 and state["best_metric"] == 1
    best = lab.path / state["best_model_checkpoint"]
    for folder in lab.path / "tuned", best:
        labels = pipeline("text-classification", str(folder))(["blue", "two"])
        assert [each["label"] for each in labels] == ["colour", "number"]


def test_lora_trains_only_its_adapter_and_peft_opens_it(lab):
    from peft import PeftModel
    from transformers import AutoModelForCausalLM

    small_model(lab.path / "base", "gpt2")
    (lab.path / "notes.txt").write_text("one two three red\n\n" + "one two three red " * 200)
    flags = "--model=base", "--data=notes.txt", "--learning-rate=0.05", "--epochs=10"
    assert launch(lab.path, ROOT / "examples/lora/lora.py", *flags) == 0
    adapter = load_file(lab.path / "tuned" / "adapter_model.safetensors")
    assert len(rennala.Result(lab.out.path).x) == sum(each.size for each in adapter.values())
    base = AutoModelForCausalLM.from_pretrained(lab.path / "base")
    tokens = torch.tensor([[5, 6, 7, 2] * 16])
    loss = PeftModel.from_pretrained(base, lab.path / "tuned")(tokens, labels=tokens).loss
    assert loss < lab.out.rounds[0]["train_loss"] / 2


def test_digits_keeps_its_schedule_by_epochs_and_its_best_checkpoint(lab, capsys):
    assert launch(lab.path, ROOT / "examples/digits/digits.py", "--epochs=2") == 0
    assert [row["step_size"] for row in lab.out.rounds] == [0.01] * 23 + [0.01 * 0.7] * 23
    printed = float(capsys.readouterr().out.split()[-1])
    (best,) = lab.path.glob("tuned/*/*/checkpoints/*.ckpt")
    (kept,) = torch.load(best, weights_only=False)["callbacks"].values()
    assert printed == pytest.approx(kept["best_model_score"].item()) and printed < 0.5
