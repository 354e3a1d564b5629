"""Multirate handling for a filterpy subclass that already exists."""

from __future__ import annotations

import inspect
from abc import ABCMeta
from typing import Any

from ..core.errors import InputError
from .base import MultirateFilter
from .ensemble import MultirateEnsembleKalmanFilter
from .extended import MultirateExtendedKalmanFilter
from .kalman import MultirateKalmanFilter
from .overrides import OverriddenMethods
from .unscented import MultirateUnscentedKalmanFilter

_ADAPTERS = {
    adapter.__bases__[-1]: adapter
    for adapter in (
        MultirateKalmanFilter,
        MultirateExtendedKalmanFilter,
        MultirateUnscentedKalmanFilter,
        MultirateEnsembleKalmanFilter,
    )
}


class _BetweenUserAndHost(ABCMeta):
    """Puts the matching multirate filter between a user's class and its filterpy base."""

    def __new__(mcls, name: str, bases: tuple[type, ...], *args: Any, **kwargs: Any) -> Any:
        for place, base in enumerate(bases):
            host = next((host for host in _ADAPTERS if issubclass(base, host)), None)
            if host is None or isinstance(base, mcls):
                continue
            if not any(isinstance(earlier, mcls) for earlier in bases[:place]):
                raise InputError(
                    f"MultirateMixin must come before {base.__name__} in {name}'s bases"
                )
            if not any(issubclass(other, MultirateFilter) for other in bases):
                bases = (*(other for other in bases if other is not host), _ADAPTERS[host])
            break
        return super().__new__(mcls, name, bases, *args, **kwargs)


class MultirateMixin(OverriddenMethods, metaclass=_BetweenUserAndHost):
    """Gives an existing subclass of a filterpy filter partial, late and withdrawn readings.

    List it first. The new class is also an instance of the matching multirate filter, and has all
    its methods. The subclass's own `predict`, `update` and `predict_x` are kept, and are called
    again on replay, with their arguments and the filter's numeric attributes as they were then. So
    they may write to `x` and `P` freely, but should not act on anything outside the filter.

    Parameters
    ----------
    *args, **kwargs
        For the subclass's constructor.
    dt, t0, channels, max_delay, gate, project : optional
        As for `MultirateKalmanFilter`, and likewise the other filters' further keywords. The
        default `dt` is the subclass's attribute of that name, or else 1.

    Examples
    --------
    >>> class LateRobot(MultirateMixin, RobotEKF):  # doctest: +SKIP
    ...     pass
    >>> ekf = LateRobot(dt=0.1, channels=["heading", "east", "north"])  # doctest: +SKIP
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        adapter = next((a for a in _ADAPTERS.values() if isinstance(self, a)), None)
        if adapter is None:
            hosts = [host.__name__ for host in _ADAPTERS]
            raise InputError(
                f"MultirateMixin needs a subclass of one of {hosts}, "
                f"got the bases {[base.__name__ for base in type(self).__bases__]}"
            )
        constructor = super().__init__
        if getattr(constructor, "__func__", None) is vars(adapter)["__init__"]:
            constructor(*args, **kwargs)
            return
        theirs = inspect.signature(constructor).parameters
        ours = {
            name: kwargs[name] if name in theirs else kwargs.pop(name)
            for name, parameter in inspect.signature(vars(adapter)["__init__"]).parameters.items()
            # A keyword that their constructor names is theirs, but for dt, which means one thing.
            if parameter.kind is parameter.KEYWORD_ONLY
            and name in kwargs
            and (name not in theirs or name == "dt")
        }
        constructor(*args, **kwargs)
        self._configure_again(ours)

    def _configure_again(self, options: dict[str, Any]) -> None:
        """Add the keywords to whatever the subclass's constructor passed on, if it did."""
        kf: Any = self
        if hasattr(kf, "_channels"):
            earlier = {"t0": kf._t0, "max_delay": kf._max_delay}
            if kf._channels.named:
                earlier["channels"] = kf.channels
            if "seed" in vars(kf):
                earlier["seed"] = kf.seed
            options = {**earlier, **options}
        functions = {
            n: options.pop(n) for n in ("fx", "hx", "FJacobian", "HJacobian") if n in options
        }
        kf._set_functions(**functions)
        if functions.get("fx") is not None:
            kf._given_fx = True
        if "vectorized" in options:
            kf.vectorized = options.pop("vectorized")
        kf._configure(**options)
