"""LoRA on a language model. Only the adapter travels, and only the adapter is checkpointed.

rennala run experiment.toml --out runs/a
python lora.py runs/a FOLDER      # for AutoModelForCausalLM, with the adapter merged in
"""

import csv
import random
import sys
import tomllib
from pathlib import Path
from pydoc_data.topics import topics

import peft
import torch
import transformers
from safetensors.torch import load_file
from torch.nn.utils.rnn import pad_sequence

MODEL = "distilbert/distilgpt2"


def read(data):
    """Paragraphs. By default, those of Python's language reference."""
    text = "\n\n".join(topics.values()) if data is None else Path(data).read_text("utf-8-sig")
    if data is None or Path(data).suffix.lower() != ".csv":
        return list(dict.fromkeys(" ".join(part.split()) for part in text.split("\n\n")))
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    header, *rows = csv.reader(text.splitlines(keepends=True), delimiter=delimiter)
    if "text" not in (names := [name.strip().lower() for name in header]):
        raise ValueError(f"{data} needs a column named text, and has {header}")
    return [row[names.index("text")] for row in rows if len(row) == len(names)]


def collate(rows):
    labels = pad_sequence(rows, batch_first=True, padding_value=-100)
    return {"input_ids": labels.clamp(min=0), "attention_mask": labels >= 0, "labels": labels}


def loss(module, batch):
    """A total and a count, so that every token weighs the same, whichever gradient it is in."""
    count = (batch["labels"][:, 1:] >= 0).sum()
    return module(**batch).loss * count, count


def make(worker, workers, data=None, model=MODEL, rounds=20, step_size=2e-3, length=64, rank=8):
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    paragraphs = tokenizer(read(data), verbose=False)["input_ids"]
    rows = [row for ids in paragraphs for row in torch.tensor(ids).split(length) if len(row) > 1]
    random.Random(0).shuffle(rows)
    held = min(1 + len(rows) // 10, 64)
    base = transformers.AutoModelForCausalLM.from_pretrained(model)
    config = peft.LoraConfig("CAUSAL_LM", r=rank, lora_alpha=2 * rank, target_modules="all-linear")

    def optimizer(module):
        adamw = torch.optim.AdamW([p for p in module.parameters() if p.requires_grad], step_size)
        return adamw, transformers.get_linear_schedule_with_warmup(adamw, rounds // 10, rounds)

    return {
        "module": peft.get_peft_model(base, config).train(),
        # The server gets no training rows to score: train_loss and holdout_loss say enough.
        "data": None if worker is None else rows[held:],
        "collate": collate,
        "loss": loss,
        "validation": rows[:held],
        "optimizer": optimizer,
    }


def export(run, folder):
    args = tomllib.loads(Path(run, "experiment.toml").read_text())["problem"]["args"]
    module = make(None, 1, **args)["module"]
    module.load_state_dict(load_file(Path(run, "model.safetensors")))
    module.merge_and_unload().save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(args.get("model", MODEL)).save_pretrained(folder)


if __name__ == "__main__":
    export(*sys.argv[1:])
