"""Implements logistic regression and least squares. The loss is the mean over rows + ½·l2·‖W‖².

The point holds the matrix W, of shape (features, outputs) in row-major order, and then the
intercepts, which are not penalised. With two classes there is one output, the log-odds of the
second class. With more classes there is one output for each.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rennala_core.arrays import Array
from rennala_core.data.rows import Rows
from rennala_core.problems.base import Problem, TheoryConstant
from rennala_core.problems.digests import sketch_of
from rennala_core.problems.gradient import Batch, Gradient, LossStats


class Linear(Problem):
    """A linear model and a worker's rows. Each gradient takes `samples` rows.

    `classes` is the number of classes, or 0 for least squares.
    """

    def __init__(self, rows: Rows, classes: int, l2: float, samples: int) -> None:
        self.rows = rows
        self.row_counts = [len(rows)]
        self.classes = classes
        self.l2 = l2
        self.samples = samples
        # The shape of a point as a matrix, whose last row holds the intercepts.
        self.shape = (rows.features.shape[1] + 1, classes if classes > 2 else 1)

    def initial_point(self) -> Array:
        return np.zeros(math.prod(self.shape))

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        return self.sample(x, rng).flat()

    def sample(self, x: Array, rng: np.random.Generator, batch: Batch | None = None) -> Gradient:
        rows = self.rows.take(
            batch.rows if batch else rng.integers(len(self.rows), size=self.samples)
        )
        scores = self.scores(x, rows)
        loss = float(self._losses(scores, rows).sum()) / len(rows) + self._penalty(x)
        return Gradient(self._gradient(x, rows, scores, 1 / len(rows)), LossStats(loss))

    def fingerprint(self, x: Array) -> Array:
        """Returns a sketch of the gradient summed over all the rows, which ignores their order.

        The gradient is taken at a fixed, arbitrary point, and not at `x`.
        """
        somewhere = np.cos(np.arange(len(x)) ** 2.0)
        gradient = self.weighted_gradient(somewhere, self.rows, np.full(len(self.rows), 1.0))
        return sketch_of([(float(np.linalg.norm(gradient)), gradient)], 1e-6)

    def weighted_gradient(self, x: Array, rows: Rows, weights: Array) -> Array:
        return self._gradient(x, rows, self.scores(x, rows), weights[:, None])

    def weighted_loss(self, x: Array, rows: Rows, weights: Array) -> float:
        return float(weights @ self._losses(self.scores(x, rows), rows) + self._penalty(x))

    def _gradient(self, x: Array, rows: Rows, scores: Array, weights: Array | float) -> Array:
        residuals = self.residuals(scores, rows.targets) * weights
        gradient = np.empty(self.shape)
        gradient[:-1] = rows.features.T @ residuals
        gradient[-1] = residuals.sum(0)
        if self.l2:
            gradient[:-1] += self.l2 * x.reshape(self.shape)[:-1]
        return gradient.reshape(-1)

    def _losses(self, scores: Array, rows: Rows) -> Array:
        if not self.classes:
            losses = (scores[:, 0] - rows.targets) ** 2 / 2
        elif self.classes == 2:
            losses = np.logaddexp(0, scores[:, 0]) - rows.targets * scores[:, 0]
        else:
            chosen = scores[np.arange(len(rows)), rows.targets]
            losses = np.logaddexp.reduce(scores, axis=1) - chosen
        return np.asarray(losses)

    def _penalty(self, x: Array) -> float:
        if not self.l2:
            return 0.0
        return float(self.l2 / 2 * np.sum(x[: -self.shape[1]] ** 2))

    def scores(self, x: Array, rows: Rows) -> Array:
        """Returns the model's raw outputs, with shape (rows, outputs)."""
        matrix = x.reshape(self.shape)
        scores: Array = rows.features @ matrix[:-1] + matrix[-1]
        return scores

    def residuals(self, scores: Array, targets: Array) -> Array:
        """Returns the derivative of each row's loss with respect to that row's scores."""
        if self.classes <= 2:
            # (1 + tanh(s/2))/2 is the sigmoid, in a form that cannot overflow.
            outputs = (1 + np.tanh(scores / 2)) / 2 if self.classes else scores
            return outputs - targets[:, None]
        residuals: Array = np.exp(scores - scores.max(axis=1, keepdims=True))
        residuals /= residuals.sum(axis=1, keepdims=True)
        residuals[np.arange(len(targets)), targets] -= 1
        return residuals

    def predict(self, x: Array, rows: Rows) -> Array:
        """Returns a class number for each row or, for least squares, a value."""
        scores = self.scores(x, rows)
        if self.classes > 2:
            return np.asarray(scores.argmax(axis=1))
        return (scores[:, 0] > 0).astype(int) if self.classes else scores[:, 0]


@dataclass
class LinearObjective(Problem):
    """The server's view of a linear problem, which evaluates it and derives the theory's constants.

    It holds all the training rows, with `weights` under which every shard counts the same.
    """

    linear: Linear
    weights: Array
    scored: Rows  # the held-out rows, or the training rows if there are none

    def initial_point(self) -> Array:
        return self.linear.initial_point()

    def shapes(self, x: Array) -> list[tuple[int, ...]]:
        features, outputs = self.linear.shape
        return [(features - 1, outputs), (outputs,)]

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        return self._exact_gradient(x)

    def evaluate(self, x: Array) -> dict[str, float]:
        predicted = self.linear.predict(x, self.scored)
        targets = self.scored.targets
        gradient = self._exact_gradient(x)
        metrics = {"loss": self._loss(x), "squared_gradient": float(gradient @ gradient)}
        if self.linear.classes:
            return metrics | {"accuracy": float(np.mean(predicted == targets))}
        return metrics | {"rmse": float(np.sqrt(np.mean((predicted - targets) ** 2)))}

    def constant(self, name: str) -> TheoryConstant:
        linear = self.linear
        # `squares` is the squared norm of each row's gradient: its features' times its residual's.
        # A logistic residual has norm at most 1, and a softmax's at most √2. Least squares has no
        # such bound, so its residual is taken at x⁰.
        squares = (linear.rows.features * linear.rows.features).sum(axis=1) + 1  # 1: the intercept
        _, outputs = linear.shape
        squares = squares * (min(outputs, 2) if linear.classes else linear.rows.targets**2)
        match name:
            case "smoothness":
                return TheoryConstant(self._smoothness())
            case "gap":
                return TheoryConstant(self._loss(self.initial_point()))  # no loss is below 0
            case "variance":
                variance = float(self.weights @ squares) / linear.samples
                return TheoryConstant(variance, estimated=not linear.classes)
            case "lipschitz" if linear.classes:
                penalty = 2 * linear.l2 * self._radius if linear.l2 else 0.0
                bound = float(self.weights @ np.sqrt(squares)) + penalty
                return TheoryConstant(bound, estimated=bool(penalty))
            case "lipschitz":
                return TheoryConstant(self._smoothness() * self._radius, estimated=True)
        return TheoryConstant(self._radius, estimated=True)  # "radius"

    def _smoothness(self) -> float:
        """Returns a bound on the Hessian's norm, from the weighted rows' largest singular value."""
        from scipy import sparse
        from scipy.sparse.linalg import svds

        rows = self.linear.rows
        design = sparse.hstack([sparse.csr_array(rows.features), np.ones((len(rows), 1))])
        design = sparse.diags_array(np.sqrt(self.weights)) @ design
        if min(design.shape) <= 2:
            largest = np.linalg.norm(design.toarray(), 2)
        else:
            first = np.cos(np.arange(min(design.shape)))  # any fixed start makes this repeatable
            largest = svds(design, k=1, v0=first, return_singular_vectors=False)[0]
        # The loss's largest second derivative in its scores: least squares, logistic, softmax.
        curvature = {0: 1, 2: 1 / 4}.get(self.linear.classes, 1 / 2)
        return float(curvature * largest**2 + self.linear.l2)

    @cached_property
    def _radius(self) -> float:
        """The distance from x⁰ to the minimum that L-BFGS finds."""
        from scipy.optimize import minimize

        start = self.initial_point()
        found = minimize(self._loss, start, jac=self._exact_gradient, method="L-BFGS-B")
        return float(np.linalg.norm(found.x - start))

    def _loss(self, x: Array) -> float:
        return self.linear.weighted_loss(x, self.linear.rows, self.weights)

    def _exact_gradient(self, x: Array) -> Array:
        return self.linear.weighted_gradient(x, self.linear.rows, self.weights)
