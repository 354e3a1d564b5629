"""The maximum of a likelihood within bounds, by Fisher's scoring with Levenberg's damping.

A variance is stepped as it is, not by its logarithm, so one step brings it up from a guess that is
far too small. It may fall by a set factor a step, down to its floor. The floor is a share of its
own standard error: the logs cannot tell anything smaller from zero.

Near the maximum the information hardly changes. There it is kept, and corrected from the gradients
as in BFGS, which is cheaper and mends scoring's slow end on a model that is not quite right.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...core.checks import Array
from ...core.errors import ModelError
from .likelihood.residuals import RunLikelihood, Score, difference_steps, triangle
from .unknowns import Unknowns

FLOOR = 0.01
"""The least that a variance becomes, as a share of its standard error."""
_LARGEST_FALL = 10.0
_LONGEST_MOVE = 0.9  # of a parameter's size, so that it does not land on zero
_ENOUGH = 1e-4  # a gain in log L that no test could tell from none
_CRAWL = 1e-2  # the same for five steps together
# Where the model has kinks, the likelihood has small jumps, at which a search ends. It has failed
# only if the slope there promises more than this, which is about a 95 % interval's worth.
_PROMISE = 2.0
_LEAST_DAMPING = 1e-6
_NEAR = 0.05  # of each unknown's size, from where the information was worked out


class Maximum(NamedTuple):
    """`root` is as in `Score`. `failure` says why this is no maximum, or is empty."""

    vector: Array
    log_likelihood: float
    root: Array
    at_floor: Array
    failure: str


class Search:
    """For independent runs. `bounds` are the lower and the upper ones."""

    def __init__(
        self, runs: Sequence[RunLikelihood], unknowns: Unknowns, bounds: Array, iterations: int
    ) -> None:
        self.runs, self._unknowns, self._iterations = runs, unknowns, iterations
        self._lower, self._upper = bounds

    def log_likelihood(self, vector: Array) -> float:
        """Return -inf where the model is not finite."""
        try:
            with np.errstate(all="ignore"):
                total = sum(run.residuals(vector).log_likelihood() for run in self.runs)
        except (ModelError, ArithmeticError, ValueError):  # such as a builder's covariance checks
            return -np.inf
        return total if np.isfinite(total) else -np.inf

    def score(self, vector: Array) -> Score:
        steps = difference_steps(vector, self._unknowns.sizes(vector), self._upper)
        with np.errstate(all="ignore"):
            gradients, roots = zip(*(run.score(vector, steps) for run in self.runs), strict=True)
        return Score(np.sum(gradients, axis=0), triangle(np.vstack(roots)))

    def climb(self, vector: Array, report: Callable[[float], None]) -> Maximum:
        """Search from `vector`, and `report` the log-likelihood after each iteration."""
        heights, damping = [self.log_likelihood(vector)], _LEAST_DAMPING
        promises: dict[float, float] = {}  # by height
        while True:
            local = self._afresh(vector) if heights[-1] > -np.inf else None
            if local is None:
                blank = np.zeros((len(vector),) * 2), np.zeros(len(vector), bool)
                return Maximum(vector, heights[-1], *blank, "the model is not finite nearby")
            end = Maximum(vector, heights[-1], local.score.root, local.at_floor, "")
            promises[heights[-1]] = local.step(_LEAST_DAMPING)[1]
            # On a ridge the slope of one side promises much, though that of the other does not.
            promise = min(gain for at, gain in promises.items() if heights[-1] - at < _CRAWL)
            crawling = len(heights) > 5 and heights[-1] - heights[-6] < _CRAWL
            if promise < _ENOUGH or (crawling and promise < _PROMISE):
                return end
            if len(heights) > self._iterations:
                return end._replace(failure=f"it took all of max_iterations={self._iterations}")
            while local and len(heights) <= self._iterations:
                step, gain, damping = self._uphill(local, heights[-1], damping)
                if not gain > 0:
                    break
                vector = np.clip(vector + step, self._lower, self._upper)
                heights.append(heights[-1] + gain)
                report(heights[-1])
                near = np.abs(vector - end.vector) <= _NEAR * local.sizes
                local = self._updated(local, vector) if near.all() and gain > _ENOUGH else None
            if vector is end.vector:
                stuck = "no step along the slope does better, as at a kink or a pole"
                return end._replace(failure=stuck if promise > _PROMISE else "")

    def _uphill(
        self, local: _Quadratic, height: float, damping: float
    ) -> tuple[Array, float, float]:
        """Return a step, its gain, and the next damping. The gain is 0 if no step has any."""
        # Where short steps fail, a long one may yet clear a jump of the likelihood. Failing that,
        # the variances may still move, since they hardly change on which side of a kink a state is.
        attempts = [(local, each) for each in dict.fromkeys([damping, _LEAST_DAMPING])]
        attempts.append((local.only(self._unknowns.is_variance), _LEAST_DAMPING))
        for local, trial_damping in attempts:
            step, expected = local.step(trial_damping)
            while expected > _ENOUGH / 10:
                trial = np.clip(local.vector + step, self._lower, self._upper)
                gain = self.log_likelihood(trial) - height
                if not gain > 0.25 * expected:
                    trial_damping = max(4 * trial_damping, 0.5 * local.curvature(step))
                elif gain > 0.6 * expected:
                    trial_damping = max(trial_damping / 8, _LEAST_DAMPING)
                if gain > 0:
                    return step, gain, trial_damping
                step, expected = local.step(trial_damping)
        return step, 0.0, _LEAST_DAMPING

    def _afresh(self, vector: Array) -> _Quadratic | None:
        try:
            score = self.score(vector)
        except (ModelError, np.linalg.LinAlgError):
            return None
        finite = np.isfinite(score.gradient).all() and np.isfinite(score.root).all()
        return self._quadratic(vector, score) if finite else None

    def _updated(self, last: _Quadratic, vector: Array) -> _Quadratic | None:
        """Return the likelihood near `vector` from its gradient alone, if that can be done."""
        gradient = np.zeros(len(vector))
        for run in self.runs:
            if (part := run.gradient(vector)) is None:
                return None
            gradient += part
        root, step, change = last.score.root, vector - last.vector, last.score.gradient - gradient
        image = root @ step
        expected, found = image @ image, step @ change
        if not 0.01 * expected < found < 100 * expected:
            return None
        correction = change / np.sqrt(found * expected) - root.T @ image / expected
        return self._quadratic(vector, Score(gradient, root + np.outer(image, correction)))

    def _quadratic(self, vector: Array, score: Score) -> _Quadratic:
        sizes, is_variance = self._unknowns.sizes(vector), self._unknowns.is_variance
        errors = 1 / np.maximum(np.linalg.norm(score.root, axis=0), 1e-12 / sizes)
        floor = np.maximum(self._lower, FLOOR * errors)
        lower = np.maximum(self._lower, vector - _LONGEST_MOVE * sizes)
        upper = np.minimum(self._upper, vector + 2 * sizes)
        lower[is_variance] = np.clip(floor, vector / _LARGEST_FALL, vector)[is_variance]
        upper[is_variance] = np.inf
        sizes[is_variance] = np.maximum(sizes, errors)[is_variance]
        at_floor = is_variance & (vector < 2 * floor) & (score.gradient * errors < -1e-3)
        return _Quadratic(vector, score, sizes, lower - vector, upper - vector, at_floor)


class _Quadratic(NamedTuple):
    """The likelihood near a point, and the steps that are allowed from there."""

    vector: Array
    score: Score
    sizes: Array
    lower: Array
    upper: Array
    at_floor: Array

    def step(self, damping: float) -> tuple[Array, float]:
        """Return the best step, and the gain that is expected of it."""
        (gradient, root), sizes = self.score, self.sizes
        damped = triangle(np.vstack([root * sizes, np.sqrt(damping) * np.eye(len(sizes))]))
        target = np.linalg.solve(damped.T, gradient * sizes)
        bounds = self.lower / sizes, self.upper / sizes
        step = sizes * lsq_linear(damped, target, bounds, method="bvls").x
        return step, gradient @ step - 0.5 * np.sum((root @ step) ** 2)

    def only(self, free: Array) -> _Quadratic:
        reach = np.where(free, np.inf, 1e-12 * self.sizes)  # the solver wants some room
        return self._replace(
            lower=np.maximum(self.lower, -reach), upper=np.minimum(self.upper, reach)
        )

    def curvature(self, step: Array) -> float:
        """Return the damping that would halve this step."""
        return np.sum((self.score.root @ step) ** 2) / np.sum((step / self.sizes) ** 2)
