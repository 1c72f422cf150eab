"""Fine-tuning a sentence encoder to sort sentences.

rennala run experiment.toml --out runs/a
python classifier.py runs/a FOLDER      # for AutoModelForSequenceClassification
"""

import csv
import importlib
import inspect
import random
import sys
import tomllib
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {
    "files": "os shutil pathlib tarfile zipfile tempfile",
    "network": "socket ssl smtplib ftplib imaplib http.client ipaddress",
    "numbers": "math cmath decimal statistics fractions random",
    "text": "re string textwrap codecs difflib unicodedata configparser",
}


def docstrings():
    """The first line of each docstring in some of the standard library, with its topic."""
    for topic, names in TOPICS.items():
        for module in map(importlib.import_module, names.split()):
            for thing in vars(module).values():
                if getattr(thing, "__module__", "") in (module.__name__, "posix"):
                    members = vars(thing).values() if inspect.isclass(thing) else ()
                    for each in thing, *filter(inspect.isfunction, members):
                        if callable(each) and each.__doc__:
                            yield each.__doc__.strip().split("\n")[0], topic


def read(data):
    """Pairs of a text and its label."""
    if data is None:
        return list(dict(docstrings()).items())
    with Path(data).open(encoding="utf-8-sig", newline="") as file:
        if Path(data).suffix.lower() != ".csv":
            pairs = [line.strip().split("\t", 1)[::-1] for line in file if line.strip()]
        else:
            rows = csv.DictReader(file, delimiter=max(",;\t", key=file.readline().count))
            file.seek(0)
            rows = [{str(key).strip().lower(): cell for key, cell in row.items()} for row in rows]
            pairs = [[row[key] for key in ("text", "label") if key in row] for row in rows]
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f"{data} needs columns text and label, or lines of a label, a tab and text"
        )
    return [(text, label) for text, label in pairs if text and label]


def make(worker, workers, data=None, model=MODEL, rounds=30, step_size=2e-4, length=128):
    rows = read(data)
    random.Random(0).shuffle(rows)
    labels, held = sorted({label for _, label in rows}), min(1 + len(rows) // 5, 1000)
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    module = transformers.AutoModelForSequenceClassification.from_pretrained(
        model, id2label=dict(enumerate(labels)), ignore_mismatched_sizes=True
    )
    module.config.label2id = {label: number for number, label in enumerate(labels)}

    def collate(rows):
        texts = [text for text, _ in rows]
        batch = tokenizer(texts, padding=True, truncation=True, max_length=length)
        batch["labels"] = [labels.index(label) for _, label in rows]
        return batch.convert_to_tensors("pt")

    def optimizer(module):
        groups = [
            {"params": [p for p in module.parameters() if p.ndim > 1], "weight_decay": 0.01},
            {"params": [p for p in module.parameters() if p.ndim <= 1], "weight_decay": 0.0},
        ]
        adamw = torch.optim.AdamW(groups, lr=step_size, fused=True)
        return adamw, transformers.get_linear_schedule_with_warmup(adamw, rounds // 10, rounds)

    def evaluate(module):
        right = 0
        for batch in torch.utils.data.DataLoader(rows[:held], 32, collate_fn=collate):
            right += (module(**batch.to(module.device)).logits.argmax(1) == batch["labels"]).sum()
        return {"accuracy": right / held}

    return {
        "module": module.train(),
        # The server gets no training rows to score: train_loss and holdout_loss say enough.
        "data": None if worker is None else rows[held:],
        "collate": collate,
        "loss": lambda module, batch: module(**batch).loss,
        "validation": rows[:held],
        "evaluate": evaluate,
        "optimizer": optimizer,
    }


def export(run, folder):
    args = tomllib.loads(Path(run, "experiment.toml").read_text())["problem"]["args"]
    module = make(None, 1, **args)["module"]
    module.load_state_dict(load_file(Path(run, "model.safetensors")))
    module.save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(args.get("model", MODEL)).save_pretrained(folder)


if __name__ == "__main__":
    export(*sys.argv[1:])
