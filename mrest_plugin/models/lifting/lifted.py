"""Exact lifted models of continuous linear systems that are sampled unevenly.

The state at any instant of a frame is linear in the state at its start, the frame's inputs and its
disturbances. `lift` carries those three maps from each instant to the next, so it needs one matrix
exponential an interval. The rows of an output are read off as its instant is passed.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm

from ...core.checks import Array, as_array, as_covariance, check_choice
from ...core.discretise import discretise
from ...core.errors import MrestWarning
from ...core.gaussian import symmetric
from .continuous import ContinuousSystem, as_continuous_system
from .observability import aliased_modes, decays, unobservable_modes
from .schedule import Schedule


class LiftedModel(Schedule):
    """A time-invariant model of whole frames, made by `lift`.

    Its equations are:

        x(k+1) = A x(k) + B u(k) + W phi(k)
        z(k)   = C x(k) + D u(k) + J phi(k) + o(k)

    x(k) is the state at the start of frame k. u, z and phi stack the frame's inputs, readings and
    disturbances in order of time, and o is the sensors' noise.

    Attributes
    ----------
    A, B, C, D, W, J : ndarray
        The lifted matrices. They are read-only.
    disturbance : {"held", "white"}
        What a block of phi is: the value held over an interval, or what white noise has added to
        the state by the interval's end.
    disturbance_times : ndarray
        The start of each such interval.
    frame, input_times, output_names, entry_times, entry_outputs
        The schedule. Entry i of z is sensor `entry_outputs[i]` at `entry_times[i]`.
    """

    def __init__(
        self,
        system: ContinuousSystem,
        frame: float,
        input_times: Any,
        output_times: Any,
        disturbance: str,
    ) -> None:
        super().__init__(frame, input_times, output_times, system.output_names)
        check_choice("disturbance", disturbance, ("held", "white"))
        self.continuous = system
        self.disturbance = disturbance
        self.disturbance_times = (
            self.input_times if disturbance == "held" else np.union1d(self.entry_times, 0.0)
        )
        state, outputs = self._sweep()
        n, inputs = system.B.shape
        edges = [n, n + inputs * len(self.input_times)]
        self.A, self.B, self.W = np.hsplit(state, edges)
        self.C, self.D, self.J = np.hsplit(outputs, edges)
        self._freeze()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()

    def _freeze(self) -> None:
        for matrix in (self.A, self.B, self.C, self.D, self.W, self.J):
            matrix.flags.writeable = False

    def _sweep(self) -> tuple[Array, Array]:
        """Return [A B W] and [C D J]."""
        A, B, C, D, _ = self.continuous
        n, inputs = B.shape
        first_disturbance = n + inputs * len(self.input_times)
        state = np.eye(n, first_disturbance + n * len(self.disturbance_times))
        outputs = np.zeros((len(self.entry_times), state.shape[1]))
        # Its exponential holds E(h) and the integral of E, whether or not A is singular.
        generator = np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]])
        intervals = list(pairwise([*np.union1d(self.input_times, self.entry_times), self.frame]))
        # All of them first: NumPy and SciPy each have their own BLAS threads, and taking turns
        # between the two is up to ten times slower.
        exponentials = [expm(generator * (end - start))[:n].copy() for start, end in intervals]

        for (start, end), exponential in zip(intervals, exponentials, strict=True):
            i = int(np.searchsorted(self.input_times, start, side="right")) - 1
            j = int(np.searchsorted(self.disturbance_times, start, side="right")) - 1
            held_input = slice(n + inputs * i, n + inputs * (i + 1))
            disturbance = slice(first_disturbance + n * j, first_disturbance + n * (j + 1))
            reached = state[:, : disturbance.stop]

            due = self.entry_times == start
            outputs[due, : disturbance.stop] = C[self.entry_outputs[due]] @ reached
            outputs[due, held_input] += D[self.entry_outputs[due]]

            transition, integral = np.hsplit(exponential, 2)
            reached[:] = transition @ reached
            state[:, held_input] += integral @ B
            if self.disturbance == "held":
                state[:, disturbance] += integral
            elif end == self.frame or end in self.disturbance_times:
                state[:, disturbance] = np.eye(n)
        return state, outputs

    def disturbance_covariances(self, Q: Any) -> tuple[Array, Array, Array]:
        """Return the covariance of W phi, its cross-covariance with J phi, and that of J phi.

        Parameters
        ----------
        Q : float or array_like
            For a held disturbance, the covariance of one held value, or of the whole of phi. For
            white noise, its spectral density. A scalar or a vector stands for a diagonal.
        """
        n = len(self.A)
        effect = np.vstack([self.W, self.J])
        if self.disturbance == "held" and as_array("Q", Q).shape[:1] == effect.shape[1:]:
            weighted = effect @ as_covariance("Q", Q, effect.shape[1])
        else:
            blocks = [as_covariance("Q", Q, n)] * len(self.disturbance_times)
            if self.disturbance == "white":
                lengths = np.diff(self.disturbance_times, append=self.frame)
                blocks = [discretise(self.continuous.A, blocks[0], h)[2] for h in lengths]
            parts = np.hsplit(effect, len(blocks))
            weighted = np.hstack([part @ block for part, block in zip(parts, blocks, strict=True)])
        joint = symmetric(weighted @ effect.T)
        return joint[:n, :n], joint[:n, n:], joint[n:, n:]

    def sensor_covariance(self, R: Any) -> Array:
        """Return the covariance of the lifted sensor noise o.

        Parameters
        ----------
        R : float or array_like
            The covariance of the sensors at one instant; noise at different instants is then
            independent. If its size is not the number of sensors, the covariance of o itself.
        """
        sensors, entries = len(self.output_names), len(self.entry_times)
        if entries != sensors and as_array("R", R).shape[:1] == (entries,):
            return as_covariance("R", R, entries)
        R = as_covariance("R", R, sensors)
        groups = [self.entry_outputs[self.entry_times == t] for t in np.unique(self.entry_times)]
        return block_diag(*(R[np.ix_(group, group)] for group in groups))

    @cached_property
    def unobservable_modes(self) -> Array:
        """The eigenvalues of the lifted A that no reading reveals."""
        return unobservable_modes(self.A, self.C)

    @property
    def observable(self) -> bool:
        """Whether noise-free frames would determine the whole state."""
        return not self.unobservable_modes.size

    @property
    def detectable(self) -> bool:
        """Whether every unobservable mode decays, as a steady-state filter needs."""
        return decays(self.unobservable_modes)

    def __deepcopy__(self, memo: dict[int, Any]) -> LiftedModel:
        return self  # it never changes, and filterpy's Saver would copy it at every step

    def __repr__(self) -> str:
        return (
            f"LiftedModel(states={len(self.A)}, inputs={self.B.shape[1]}, entries={len(self.C)}, "
            f"frame={self.frame:g}, disturbance={self.disturbance!r})"
        )


def lift(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    *,
    frame: float,
    input_times: Any = (0.0,),
    output_times: Any = (0.0,),
    disturbance: str = "held",
    output_names: Sequence[str] | None = None,
) -> LiftedModel:
    """Turn a continuous model with a repeating, uneven schedule into one with a step a frame.

    The model is dx/dt = A x + B u + phi and y = C x + D u. Each input is held until the next.

    Parameters
    ----------
    A : array_like, scipy.signal.StateSpace or do_mpc.model.LinearModel
        The state matrix, which may be singular, or a whole continuous model. Of a do-mpc model
        the four matrices and the measurement names are used, and constant terms are not.
    B, C, D : array_like, optional
        By default there is no input, every state is an output, and there is no feedthrough.
    frame : float
        The period with which the schedule repeats.
    input_times : sequence of float
        The instants in [0, frame) at which the input changes, increasing from 0.
    output_times : sequence of float, sequence of sequences, or dict
        The increasing instants in [0, frame) at which all outputs are read, or such a list for
        each output, in order or by name. A reading at an input instant sees the new input.
    disturbance : {"held", "white"}
        Whether phi is held between input instants, or is continuous white noise.
    output_names : sequence of str, optional
        The sensors' names.

    Returns
    -------
    LiftedModel

    Warns
    -----
    MrestWarning
        If the frame period is pathological: two eigenvalues of `A` differ by a multiple of
        2 pi i / frame, so that their modes look alike from frame to frame.

    Examples
    --------
    >>> lifted = lift(-1.0, 1.0, 1.0, frame=0.5, input_times=[0, 0.2], output_times=[0, 0.3])
    >>> lifted.D.round(3).tolist()
    [[0.0, 0.0], [0.164, 0.095]]
    """
    system = as_continuous_system(A, B, C, D, output_names)
    lifted = LiftedModel(system, frame, input_times, output_times, disturbance)
    if pair := aliased_modes(system.A, lifted.frame):
        warnings.warn(
            f"the frame period {lifted.frame:g} is pathological: the eigenvalues {pair[0]:.4g} and "
            f"{pair[1]:.4g} of A differ by a multiple of 2 pi i / frame, so observability and "
            f"controllability may be lost; the lifted model is "
            f"{'still' if lifted.observable else 'not'} observable",
            MrestWarning,
            stacklevel=2,
        )
    return lifted
