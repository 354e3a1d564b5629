"""What the readings of the start say before any window has been solved: one filter update."""

from __future__ import annotations

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Innovation
from ..machinery import Machinery
from ..records import Belief, Node
from .conditioning import condition_along
from .innovations import records_of


class Start:
    """The update of the `initial` belief by `node`. `u` and `z` are the user's guesses."""

    def __init__(
        self, machinery: Machinery, node: Node, initial: Belief, u: Array, z: Array, limits: Array
    ) -> None:
        self._window, self._limits = machinery.window, limits
        point = machinery.guesses.quiet_point(node, initial.x, u, z)
        machinery.guesses.settle_point(point, needs_slope=False)
        (transition,) = self._window.transitions(point[None], [node], ())
        node, huber = (
            machinery.screen.gate(node, transition, initial, limits),
            self._window.weights.huber,
        )
        self._result = condition_along(transition, initial.x, initial.P, node.observation, huber)
        self._stage = node, transition, initial, self._result

    def belief(self) -> Belief:
        """Return the belief after the readings, and before any jump."""
        size, result = self._window.stage.n_state, self._result
        P = gaussian.symmetric(result.covariance[:size, :size])
        return Belief(np.clip(result.mean[:size], *self._limits), P)

    def innovations(self, linearised: bool) -> list[Innovation]:
        return records_of(self._window, [self._stage], linearised)
