"""The order in which an instant's readings are fused, and the weight that each gets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Readings, assign_layers, merge
from .records import Call, Correction, new_correction

_USUAL_INVERSE = np.linalg.inv

Layer = tuple[Call, list[int]]
"""Calls merged into one, and their positions among the instant's calls."""


def layers_of(calls: Sequence[Call], alike: Callable[[Any, Any], bool]) -> list[Layer]:
    """Return an instant's layers: the filter's own channels, then the calls that follow them.

    Calls can share a layer only if their sensors are `alike`.
    """
    if len(calls) == 1:
        return [(calls[0], [0])]
    groups: list[list[int]] = []
    for i, call in enumerate(calls):
        if call.follows:
            continue
        for group in groups:
            if alike(calls[group[0]].sensor, call.sensor):
                group.append(i)
                break
        else:
            groups.append([i])
    layers = []
    for group in groups:
        for places in assign_layers([calls[i].readings for i in group]):
            members = [group[place] for place in places]
            readings = merge([calls[i].readings for i in members])
            layers.append((calls[members[0]]._replace(readings=readings), members))
    if len(groups) > 1:
        layers.sort(key=lambda layer: (layer[0].readings.rows, layer[0].readings.values.tolist()))
    return layers + [(call, [i]) for i, call in enumerate(calls) if call.follows]


def weigh(
    readings: Readings,
    y: Array,
    S: Array,
    cross: Array,
    H: Array | None = None,
    inv: Callable[[Array], Array] = np.linalg.inv,
) -> Correction:
    """Return the correction for the residual `y`, once the gate and censoring are applied.

    `cross` is the state's cross-covariance with `y`, and `inv` is filterpy's hook of that name.
    """
    K, SI = _gain_and_inverse(cross, S, inv)
    rejected = None if readings.gate is None else _outliers(readings, y, S)
    if rejected is None and not readings.has_limits():
        return new_correction(readings, y, S, SI, K, K.dot(y), H, cross)

    used = np.ones(len(y), bool) if rejected is None else ~rejected
    stand_in, extra, side = np.zeros(len(y)), np.zeros(len(y)), readings.side()[used]
    stand_in[used], extra[used], informative = gaussian.censor(
        y[used], S[np.ix_(used, used)], side < 0, side > 0
    )
    used[used.copy()] = informative
    K = np.zeros(cross.shape)
    if used.any():
        widened = (S + np.diag(extra))[np.ix_(used, used)]
        K[:, used] = _gain_and_inverse(cross[:, used], widened, inv)[0]
    return Correction(readings, y, S, SI, K, K.dot(stand_in), H, cross, rejected, stand_in, extra)


def widened(R: Array, correction: Correction) -> Array:
    """Return the noise covariance that goes with the correction's gain."""
    return R if correction.extra is None else R + np.diag(correction.extra)


def linear_update(
    P: Array,
    readings: Readings,
    y: Array,
    H: Array,
    R: Array,
    inv: Callable[[Array], Array] = np.linalg.inv,
    repeated: RepeatedUpdates | None = None,
) -> tuple[Array, Correction]:
    """Return the covariance and the correction after linear or linearised readings.

    With `repeated` it is quicker for ordinary readings, and keeps no cross-covariance.
    """
    if readings.share is not None:
        R = readings.with_relative_noise(R, readings.values - y)
    is_ordinary = (
        readings.below is readings.above is readings.gate is None and inv is _USUAL_INVERSE
    )
    if is_ordinary and repeated is not None:
        S, K, SI, P = repeated[H.shape].covariances(P, H, R)
        return P, new_correction(readings, y, S, SI, K, K.dot(y), H, None)
    cross = P.dot(H.T)
    S = H.dot(cross)
    S += R
    correction = weigh(readings, y, S, cross, H, inv)
    return gaussian.joseph(P, correction.K, H, widened(R, correction)), correction


class RepeatedUpdates(dict[tuple[int, ...], gaussian.RepeatedUpdate]):
    """A filter's workspaces for `linear_update`, by the shape of H."""

    def __missing__(self, shape: tuple[int, ...]) -> gaussian.RepeatedUpdate:
        return self.setdefault(shape, gaussian.RepeatedUpdate(*shape))


def share_of(correction: Correction, readings: Readings) -> Correction:
    """Return one call's part of a layer, as if the layer's other readings had been fused first."""
    layer = correction.readings
    own = np.isin(layer.rows, readings.rows)
    others = ~own & ~layer.censored()
    if correction.rejected is not None:
        others &= ~correction.rejected
    y, S = correction.y, correction.S
    weights = gaussian.gain(S[np.ix_(own, others)], S[np.ix_(others, others)])
    S_own = S[np.ix_(own, own)] - weights.dot(S[np.ix_(others, own)])
    return correction._replace(
        readings=readings,
        y=y[own] - weights.dot(y[others]),
        S=S_own,
        SI=gaussian.inverse(S_own),
        K=correction.K[:, own],
        rejected=None if correction.rejected is None else correction.rejected[own],
    )


def _gain_and_inverse(cross: Array, S: Array, inv: Callable[[Array], Array]) -> tuple[Array, Array]:
    if inv is np.linalg.inv:
        return gaussian.gain_and_inverse(cross, S)
    SI = np.asarray(inv(S), float)
    return cross.dot(SI), SI


def _outliers(readings: Readings, y: Array, S: Array) -> Array | None:
    surprise = np.abs(y)
    if readings.has_limits():  # a limit that the prediction keeps is no surprise, however distant
        surprise = np.where(readings.censored(), readings.side() * y, surprise)
    assert readings.gate is not None
    rejected = surprise / readings.gate > np.sqrt(np.abs(S.diagonal()))
    return rejected if rejected.any() else None
