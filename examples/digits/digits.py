"""A convolutional network on scikit-learn's digits, by Lightning, with a scheduler by epochs."""

import argparse

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split


class Digits(lightning.LightningModule):
    def __init__(self, learning_rate=0.01):
        super().__init__()
        self.save_hyperparameters()
        layers = nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU(), nn.Flatten(), nn.Dropout(0.2)
        self.net = nn.Sequential(*layers, nn.Linear(16 * 36, 10))

    def training_step(self, batch, index):
        loss = nn.functional.cross_entropy(self.net(batch[0]), batch[1])
        self.log("fit_loss", loss)
        return loss

    def validation_step(self, batch, index):
        scores = self.net(batch[0])
        self.log("val_loss", nn.functional.cross_entropy(scores, batch[1]))
        self.log("val_accuracy", (scores.argmax(1) == batch[1]).float().mean())

    def configure_optimizers(self):
        adam = torch.optim.Adam(self.parameters(), self.hparams.learning_rate)
        return [adam], [torch.optim.lr_scheduler.StepLR(adam, 1, 0.7)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="tuned")
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--accumulation", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    lightning.seed_everything(args.seed)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    rows = TensorDataset(images.float().view(-1, 1, 8, 8) / 16, labels)
    training, held_out = random_split(rows, [0.8, 0.2], torch.Generator().manual_seed(0))
    trainer = lightning.Trainer(
        max_epochs=args.epochs,
        accumulate_grad_batches=args.accumulation,
        default_root_dir=args.output,
        callbacks=[ModelCheckpoint(monitor="val_loss")],
        enable_progress_bar=False,
    )
    validation = DataLoader(held_out, 128)
    trainer.fit(Digits(), DataLoader(training, 16, shuffle=True), validation)
    best = Digits.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    print("held-out loss:", trainer.validate(best, validation, verbose=False)[0]["val_loss"])


if __name__ == "__main__":
    main()
