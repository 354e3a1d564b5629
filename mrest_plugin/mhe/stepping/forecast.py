"""Steps without readings from the present belief on: the model's path, and its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.errors import ModelError
from ..arrival.conditioning import predict
from ..machinery import Machinery
from ..records import Belief, Node


def forecast(
    machinery: Machinery, belief: Belief, z: Array, nodes: Sequence[Node], limits: Array
) -> tuple[Array, Array]:
    """Return the state and its covariance at each of the future `nodes`.

    `z` is a guess of the algebraic states. The mean is kept within the state's `limits`.
    """
    window, (x, P, _), xs, Ps = machinery.window, belief, [], []
    size = len(x)
    for node in nodes:
        point = machinery.guesses.quiet_point(node, x, node.u, z)
        if not machinery.guesses.settle_point(point, needs_slope=False):
            raise ModelError(f"the model has no finite solution in the step to t={node.time:.12g}")
        (transition,) = window.transitions(point[None], [node], ())
        mean, covariance = predict(transition, x, P)
        x, P = np.clip(mean[:size], *limits), gaussian.symmetric(covariance[:size, :size])
        z = point[window.stage.at["z"]]
        xs.append(x)
        Ps.append(P)
    return np.reshape(xs, (-1, size)), np.reshape(Ps, (-1, size, size))
