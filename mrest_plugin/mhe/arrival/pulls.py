"""What a stage's active constraints leave behind in the arrival cost.

At the solution, a constraint c with multiplier m acts as the linear cost m c. With g the gradient
of all those by the state and the noise, and D their covariance, completing the square moves their
mean by -D g / 2 and leaves D alone. A Kalman step from there gives a prior under which the window
finds the same solution as with the stage still in it. So the prior does not wind up behind a bound.
"""

from __future__ import annotations

import numpy as np

from ...core.checks import Array
from ...solver.programme import Solution
from ..problem.table import Table
from ..problem.window import Window
from ..records import Node, Pull, Transition


class Pulls:
    """Reads the pull of one stage from its row of a `Table`."""

    def __init__(self, window: Window, table: Table) -> None:
        self._window, self._table, at = window, table, table.at
        self._counted = np.zeros(table.width, bool)
        self._counted[np.r_[: at["v"].stop, at["nl_cons"]]] = True
        # These are the state at the end by other names, and its bounds stay in the window.
        self._counted[table.twins[:, -window.stage.n_x :]] = False
        self._counted[window.constant_parameters] = False

    def multipliers(self, solved: Solution, limits: Array) -> Array:
        """Return the multipliers of the user's active constraints, with zeros for the rest."""
        active = (solved.side != 0) | (limits[0] == limits[1])
        return solved.multipliers * (active & self._counted)

    def of(
        self, multipliers: Array, node: Node, transition: Transition, G: Array
    ) -> tuple[Pull, Transition]:
        """Return the pull, and the transition with the inputs that a constraint holds as known.

        `G` is the Jacobian of the outputs by the noise.
        """
        stage, table, point = self._window.stage, self._table, transition.point
        gradient = table.gradient(multipliers)
        if (on_limits := multipliers[table.at["nl_cons"]]).any():
            gradient += on_limits @ self._window.problem.terms.limits(point)[1]
        half = 0.5 * np.nan_to_num(stage.through_inner(point, gradient), posinf=0.0, neginf=0.0)
        outputs = -G @ transition.Q @ half[stage.at["random"]]

        on_v, (rows, _, R, *_) = np.zeros(stage.n_y), node.observation
        on_v[self._window.weights.noisy_rows] = multipliers[table.at["v"]]
        outputs[stage.n_state + rows] -= 0.5 * R @ on_v[rows]

        loose = half[stage.at["u"]][np.isnan(node.known_u)] == 0  # a flat prior has no mean to move
        transition = transition._replace(
            free=transition.free[:, loose], free_size=transition.free_size[loose]
        )
        return Pull(half[stage.at["state"]], outputs), transition
