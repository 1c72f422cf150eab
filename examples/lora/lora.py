"""LoRA on a language model, by Hugging Face's Trainer. It saves an adapter that PEFT opens."""

import argparse
import csv
import random
from pathlib import Path
from pydoc_data.topics import topics

import peft
import torch
import transformers
from torch.nn.utils.rnn import pad_sequence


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a text file, or a CSV file with a text column")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--output", default="tuned")
    parser.add_argument("--rows", type=int, default=160, help="of up to 64 tokens, to train on")
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--accumulation", type=int, default=2)
    parser.add_argument("--learning-rate", type=float, default=2e-3)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    transformers.set_seed(args.seed)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    paragraphs = tokenizer(read(args.data), verbose=False)["input_ids"]
    rows = [row for ids in paragraphs for row in torch.tensor(ids).split(64) if len(row) > 1]
    random.Random(0).shuffle(rows)
    held = min(1 + len(rows) // 10, 64)
    base = transformers.AutoModelForCausalLM.from_pretrained(args.model)
    config = peft.LoraConfig("CAUSAL_LM", r=8, lora_alpha=16, target_modules="all-linear")
    trainer = transformers.Trainer(
        peft.get_peft_model(base, config),
        transformers.TrainingArguments(
            args.output,
            num_train_epochs=args.epochs,
            per_device_train_batch_size=2,
            gradient_accumulation_steps=args.accumulation,
            learning_rate=args.learning_rate,
            warmup_steps=2,
            eval_strategy="epoch",
            seed=args.seed,
        ),
        data_collator=collate,
        train_dataset=rows[held : held + args.rows],
        eval_dataset=rows[:held],
    )
    trainer.train()
    trainer.save_model()
    print("held-out loss:", trainer.evaluate()["eval_loss"])


if __name__ == "__main__":
    main()
