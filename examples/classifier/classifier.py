"""Fine-tuning a sentence encoder to sort sentences, by Hugging Face's Trainer."""

import argparse
import csv
import importlib
import inspect
import random
from pathlib import Path

import transformers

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


def accuracy(predicted):
    return {"accuracy": (predicted.predictions.argmax(1) == predicted.label_ids).mean()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="CSV with text and label, or lines of label, tab and text")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--output", default="tuned")
    parser.add_argument("--epochs", type=float, default=4)
    parser.add_argument("--accumulation", type=int, default=2)
    parser.add_argument("--learning-rate", type=float, default=2e-4)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    transformers.set_seed(args.seed)
    pairs = read(args.data)
    random.Random(0).shuffle(pairs)
    labels, held = sorted({label for _, label in pairs}), min(1 + len(pairs) // 5, 1000)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    rows = [
        {**tokenizer(text, truncation=True, max_length=128), "label": labels.index(label)}
        for text, label in pairs
    ]
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        args.model, id2label=dict(enumerate(labels)), ignore_mismatched_sizes=True
    )
    model.config.label2id = {label: number for number, label in enumerate(labels)}
    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(
            args.output,
            num_train_epochs=args.epochs,
            per_device_train_batch_size=8,
            gradient_accumulation_steps=args.accumulation,
            learning_rate=args.learning_rate,
            warmup_steps=3,
            weight_decay=0.01,
            eval_strategy="epoch",
            save_strategy="epoch",
            save_total_limit=1,
            load_best_model_at_end=True,
            metric_for_best_model="accuracy",
            seed=args.seed,
        ),
        train_dataset=rows[held:],
        eval_dataset=rows[:held],
        processing_class=tokenizer,
        compute_metrics=accuracy,
        callbacks=[transformers.EarlyStoppingCallback(2)],
    )
    trainer.train()
    trainer.save_model()
    print("held-out accuracy:", trainer.evaluate()["eval_accuracy"])


if __name__ == "__main__":
    main()
