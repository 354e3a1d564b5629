"""How the readings along a trajectory depend on the initial state and the parameters.

With the parameters appended to the state, and A(k) and C(k) the Jacobians of step and output,
the rows of sample k are C(k) A(k-1) ... A(0). The direct method forms that product. The
finite-difference method simulates again from perturbed starts. A discrete model's algebraic states
are read one step late, which adds a like term with the Jacobian by the state before.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ...core.checks import Array, as_count, check_choice, check_names
from ...core.errors import InputError
from ..normalisation import magnitudes, normalise
from ..variables import Variables
from .trajectory import ModelSystem, System, make_system

_DIFFERENCE_STEP = 2e-5
# Singular values under this share of the largest are taken as the method's own error.
_RANK_TOLERANCE = {"direct": 1e-11, "finite_difference": 1e-8}


class Sensitivity:
    """The result of `sensitivity_matrix`. NumPy and `select_variables` take it as the matrix.

    Attributes
    ----------
    matrix : ndarray, shape (readings, variables)
        Normalised as was asked. Rows are ordered by sample, then by channel.
    names : tuple of str
        The columns: the initial states, then the parameters.
    rows : list of (int, str)
        The sample number and the channel of each row.
    states, outputs : ndarray
        The trajectory, one sample a row. The states are followed by the parameters.
    singular_values : ndarray
        Of `matrix`, one for each column, largest first.
    rank : int
        The numerical rank. It is taken from the relative form, so units do not affect it.
    condition_number : float
        Of `matrix`. It is infinite if the rank is not full.
    """

    def __init__(self, system: System, steps: int, taken: Array, method: str) -> None:
        self._system = system
        self.names = system.variables.names
        self.states, self.outputs = system.simulate(system.start, steps)
        self.rows = [(int(k), system.channels.names[j]) for k, j in np.argwhere(taken)]
        self._sizes = magnitudes(system.start, _root_mean_square(self.states))
        self._exact = system if method == "direct" and isinstance(system, ModelSystem) else None
        if self._exact:
            self.matrix = self._direct(self._exact)[taken]
        else:
            self.matrix = self._differences(
                lambda start: system.simulate(start, steps)[1][taken], system.start
            )
        reading_sizes = magnitudes(self.outputs, _root_mean_square(self.outputs))[taken]
        self._relative = normalise(self.matrix, self._sizes, reading_sizes)
        spectrum = np.linalg.svd(self._relative, compute_uv=False)
        self.rank = int(np.sum(spectrum > _RANK_TOLERANCE[method] * spectrum.max(initial=0.0)))

    @property
    def singular_values(self) -> Array:
        values = np.linalg.svd(self.matrix, compute_uv=False)
        return np.pad(values, (0, len(self.names) - len(values)))

    @property
    def condition_number(self) -> float:
        return float(np.linalg.cond(self.matrix)) if self.rank == len(self.names) else np.inf

    def observability_matrix(self, sample: int = 0) -> Array:
        """Return [C; CA; CA^2; ...] for the model linearised at one sample, in its own units.

        It holds every channel, whatever the schedule, and one block for each variable.
        """
        if as_count("sample", sample) >= len(self.states):
            raise InputError(f"sample must be at most {len(self.states) - 1}, got {sample}")
        x, system = self.states[sample], self._system
        if self._exact:
            A = self._exact.step_jacobian(x, sample)
            C, lagged = self._exact.output_jacobians(x, x, sample)
        else:
            A = self._differences(lambda moved: system.step(moved, sample), x)
            C = self._differences(lambda moved: system.output(moved, x, sample), x)
            lagged = self._differences(lambda moved: system.output(x, moved, sample), x)
        powers = [np.linalg.matrix_power(A, i) for i in range(len(x))]
        return np.vstack([C @ powers[i] + lagged @ powers[max(i - 1, 0)] for i in range(len(x))])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return (
            f"Sensitivity({len(self.rows)} readings, variables {list(self.names)}, "
            f"rank {self.rank}, condition number {self.condition_number:.3g})"
        )

    def _direct(self, system: ModelSystem) -> Array:
        transition, blocks = np.eye(len(self.names)), []
        for k, x in enumerate(self.states):
            before, to_before = self.states[max(k - 1, 0)], transition
            if k:
                transition = system.step_jacobian(before, k - 1) @ to_before
            C, lagged = system.output_jacobians(x, before, k)
            blocks.append(C @ transition + lagged @ to_before)
        return np.array(blocks)

    def _differences(self, function: Callable[[Array], Array], x: Array) -> Array:
        # Fourth order, because a rank decision needs more digits than an EKF's Jacobian does.
        columns = []
        for move in np.diag(_DIFFERENCE_STEP * self._sizes):
            near, far = (function(x + m * move) - function(x - m * move) for m in (1, 2))
            columns.append((8 * near - far) / (12 * move.sum()))
        return np.column_stack(columns)


def sensitivity_matrix(
    model: Any,
    x0: Any,
    steps: int,
    *,
    t_step: float | None = None,
    u: Any = None,
    tvp: Any = None,
    p: Mapping[str, Any] | None = None,
    p_est_list: Iterable[str] | None = None,
    z0: Any = None,
    channels: Iterable[str] | None = None,
    sampled: Any = None,
    normalisation: str = "relative",
    prior_sd: Any = None,
    noise_sd: Any = None,
    method: str | None = None,
) -> Sensitivity:
    """Differentiate the readings of a noise-free run by its initial state and parameters.

    Parameters
    ----------
    model : do_mpc.model.Model or (fx, hx)
        A model that is set up, or the functions ``fx(x, dt)`` and ``hx(x)``. `fx` also gets
        ``u=`` if that is given, and both get ``p=``, a dict, if that is given.
    x0 : array_like or dict
        The state at sample 0. With plain functions a dict also names the states.
    steps : int
        The number of steps, so the samples are numbered from 0 to `steps`.
    t_step : float, optional
        The length of a step. A continuous model needs it; otherwise it defaults to 1.
    u, tvp : array_like or dict, optional
        One value for the whole run, or one row a step. Row k leads to sample k + 1 and is what
        that sample's output sees. A dict holds a value or a series for each name. With plain
        functions, a flat array of `steps` entries is taken as a series.
    p : dict, optional
        The value of every parameter, by name.
    p_est_list : iterable of str, optional
        The parameters that get a column. By default all do.
    z0 : array_like or dict, optional
        A guess for a do-mpc model's algebraic states.
    channels : iterable of str, optional
        Names for what `hx` returns.
    sampled : dict or array_like of bool, shape (steps + 1, channels), optional
        The readings that are taken. A dict gives a channel a period in steps, or a list of
        sample numbers; a channel that it leaves out is read at every sample.
    normalisation : {"relative", "noise", "none"}
        "relative" multiplies by the variable's value and divides by the reading's. "noise"
        multiplies by `prior_sd` and divides by `noise_sd`.
    prior_sd, noise_sd : float, array_like or dict
        Standard deviations of the variables and of the channels, for "noise".
    method : {"direct", "finite_difference"}, optional
        "direct" is exact and is the default for a do-mpc model. Plain functions take the other.

    Returns
    -------
    Sensitivity
    """
    steps = as_count("steps", steps)
    check_choice("normalisation", normalisation, ("relative", "noise", "none"))
    known = {"u": u, "tvp": tvp, "p": p, "z0": z0, "channels": channels}
    system = make_system(model, x0, steps, t_step, known, p_est_list)
    method = system.methods[0] if method is None else method
    check_choice("method", method, system.methods)
    taken = _schedule(sampled, steps + 1, system.channels)
    if normalisation == "noise":
        prior = _deviations("prior_sd", prior_sd, system.variables, zero_allowed=True)
        noise = _deviations("noise_sd", noise_sd, system.channels, zero_allowed=False)
    elif prior_sd is not None or noise_sd is not None:
        raise InputError(f"prior_sd and noise_sd need normalisation='noise', got {normalisation!r}")

    result = Sensitivity(system, steps, taken, method)
    if normalisation == "relative":
        result.matrix = result._relative
    elif normalisation == "noise":
        result.matrix = normalise(result.matrix, prior, noise[taken.nonzero()[1]])
    return result


def _root_mean_square(series: Array) -> Array:
    return np.sqrt(np.mean(series**2, axis=0))


def _deviations(argument: str, value: Any, variables: Variables, *, zero_allowed: bool) -> Array:
    deviations = np.full(variables.size, np.nan)
    if value is not None:
        variables.fill(
            argument, [value] * variables.size if np.isscalar(value) else value, deviations
        )
    if not (deviations >= 0 if zero_allowed else deviations > 0).all():
        raise InputError(
            f"{argument} must give a positive standard deviation for each of "
            f"{list(variables.names)}, got {value!r}"
        )
    return deviations


def _schedule(sampled: Any, samples: int, channels: Variables) -> Array:
    taken = np.ones((samples, channels.size), dtype=bool)
    if sampled is None:
        return taken
    if not isinstance(sampled, Mapping):
        mask = np.asarray(sampled)
        if mask.dtype != bool or mask.shape != taken.shape:
            raise InputError(
                f"sampled must be a dict, or booleans of shape {taken.shape}, "
                f"got {mask.dtype} of shape {mask.shape}"
            )
        return mask
    check_names("channel in sampled:", sampled, channels.places)
    for name, when in sampled.items():
        argument = f"sampled[{name!r}]"
        if isinstance(when, Integral) or not isinstance(when, Iterable):
            when = range(0, samples, as_count(argument, when, minimum=1))
        numbers = [as_count(f"a sample number in {argument}", number) for number in when]
        if max(numbers, default=0) >= samples:
            raise InputError(f"{argument} must end by sample {samples - 1}, got {max(numbers)}")
        taken[:, channels.places[name]] = False
        taken[numbers, channels.places[name]] = True
    return taken
