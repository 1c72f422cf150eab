"""The Hugging Face examples, on small models made from a config, so that no hub is needed."""

import runpy
import shutil

import pytest
import torch
from safetensors.numpy import load_file

import rennala
from harness import ROOT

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


def train(lab, name, kind, data, step_size):
    small_model(lab.path / "base", kind)
    args = {"model": str(lab.path / "base"), "data": str(data), "step_size": step_size}
    keys = {f"problem.args.{key}": value for key, value in args.items()}
    keys |= {"workers.0.power": 1, "evaluate_every": 100, "method.batch_size": 2}
    experiment = rennala.load(ROOT / "examples" / name / "experiment.toml", keys)
    run = rennala.simulate(experiment, lab.out.path, report=False)
    runpy.run_path(ROOT / "examples" / name / f"{name}.py")["export"](
        run.folder, lab.path / "tuned"
    )
    shutil.rmtree(lab.path / "base")
    return run


def test_both_examples_train_on_a_users_file_and_from_pretrained_opens_them(lab):
    pytest.importorskip("peft", reason="it does not install beside our lowest dependencies")
    from transformers import AutoModelForCausalLM, pipeline

    data = lab.path / "rows.csv"
    lines = ["red green;colour", "blue;colour", "one two three;number", "two;number"] * 10
    data.write_text("Text;Label\r\n" + "\r\n".join(lines), "utf-8-sig")
    assert train(lab, "classifier", "bert", data, 0.02).summary["metrics"]["accuracy"] == 1
    labels = pipeline("text-classification", str(lab.path / "tuned"))(["blue", "two"])
    assert [each["label"] for each in labels] == ["colour", "number"]

    for folder in "out", "tuned":
        shutil.rmtree(lab.path / folder)
    data = lab.path / "notes.txt"
    data.write_text("one two three red\n\n" + "one two three red " * 200)
    run = train(lab, "lora", "gpt2", data, 0.05)
    saved = load_file(run.folder / "model.safetensors")
    assert len(run.x) == sum(tensor.size for name, tensor in saved.items() if "lora_" in name)
    tokens = torch.tensor([[5, 6, 7, 2] * 16])
    loss = AutoModelForCausalLM.from_pretrained(lab.path / "tuned")(tokens, labels=tokens).loss
    assert loss.item() == pytest.approx(run.summary["metrics"]["holdout_loss"], rel=1e-3)
    assert loss < run.rounds[0]["train_loss"] / 2
