"""`OpcUaConnection`: a live estimator's values from an OPC UA server, and its estimates to it."""

from __future__ import annotations

import asyncio
import datetime as dt
from collections.abc import Awaitable, Callable, Mapping
from types import SimpleNamespace
from typing import Any

import pandas as pd

from ...core.checks import as_number, check_names
from ...core.errors import InputError
from .estimator import LiveEstimate, LiveEstimator
from .unused import logger

try:
    from asyncua import Client, ua
except ImportError:  # the constructor says so, and `from mrest_plugin import *` still works
    Client = ua = None

# The server keeps this many changes of a node between two messages. asyncua would ask for one.
_SERVER_QUEUE = 1000
_OVERFLOW_BITS = 0x480  # of a status: the server has dropped values before this one


class OpcUaConnection:
    """Feed a `LiveEstimator` from an OPC UA server, step it, and write its estimates back.

    A value's source time stamp is its sample time, and a new value under an old stamp is a
    correction. A value whose status is not good is set aside. Nodes are given as text, such as
    ``"ns=2;s=Reactor.T"``, or as asyncua's `NodeId`. Only those named here are written to.

    Parameters
    ----------
    live : LiveEstimator
        Its `start` must be a date with a time zone.
    url : str
        The server, such as ``"opc.tcp://127.0.0.1:4840"``.
    read : dict
        The node of each channel and input.
    estimates, deviations : dict, optional
        By state, the nodes for its estimate and its standard deviation.
    time_node : node, optional
        The node for the estimate's time, which is also the source time stamp of all values.
    silence : float or dict by channel
        Estimates are marked uncertain after this many seconds without any reading, or without one
        of each channel in the dict.
    lag : float
        The seconds that a step waits for its readings to travel.
    period : float
        The seconds between messages from the server, and between looks at the clock.
    retry : float
        The seconds between attempts to connect.
    security : str, optional
        For asyncua's ``Client.set_security_string``.
    configure : async callable, optional
        Is awaited with each new ``asyncua.Client`` before it connects, to set a user, certificates
        or anything else.
    clock : callable, optional
        Returns the plant's time, for a simulation that runs faster than this computer's clock.
        `silence` and `lag` are on that clock.

    Attributes
    ----------
    connected : bool
        Whether it is subscribed to all nodes.
    """

    def __init__(
        self,
        live: LiveEstimator,
        url: str,
        *,
        read: Mapping[str, Any],
        estimates: Mapping[str, Any] | None = None,
        deviations: Mapping[str, Any] | None = None,
        time_node: Any = None,
        silence: float | Mapping[str, float] = 300.0,
        lag: float = 1.0,
        period: float = 0.1,
        retry: float = 2.0,
        security: str | None = None,
        configure: Callable[[Any], Awaitable[None]] | None = None,
        clock: Callable[[], dt.datetime] | None = None,
    ) -> None:
        if Client is None:
            raise ImportError(
                'OpcUaConnection needs asyncua: run pip install ".[opcua]" in the clone of '
                "mrest-plugin, or pip install asyncua"
            )
        if not isinstance(live, LiveEstimator) or getattr(live.time, "tz", None) is None:
            raise InputError("live must be a LiveEstimator whose start is a date with a time zone")
        if not isinstance(url, str) or not url.startswith("opc.tcp://"):
            raise InputError("url must be text that starts with opc.tcp://")
        self.connected = False
        self._live, self._url, self._security, self._configure = live, url, security, configure
        self._read = _nodes("read", read, live.channels + live.inputs)
        self._estimates = _nodes("estimates", estimates or {}, live.state_names)
        self._deviations = _nodes("deviations", deviations or {}, live.state_names)
        self._time_node = None if time_node is None else _node("time_node", time_node)
        self._written = [*self._estimates.values(), *self._deviations.values()]
        self._written += [self._time_node] if self._time_node else []
        if not self._read or len({*self._written} - {*self._read.values()}) < len(self._written):
            raise InputError("read needs a node, and a node that is written can have no other use")
        self._silence = _silence(silence, live.channels)
        self._heard = dict.fromkeys(live.channels, live.time)
        self._lag = dt.timedelta(seconds=as_number("lag", lag, minimum=0.0))
        self._period = as_number("period", period, minimum=0.0, above=True)
        self._retry = as_number("retry", retry, minimum=0.0, above=True)
        self._clock = clock or (lambda: dt.datetime.now(dt.UTC))
        self._client: Any = None
        self._types: dict[Any, Any] = {}
        self._complaints: dict[str, str] = {}

    async def run(self, until: Any = None) -> None:
        """Run until cancelled, or until the estimator has taken its steps up to the date `until`.

        The steps go on while the server is away. This does not close the `LiveEstimator`.
        """
        if until is not None and (not isinstance(until, dt.datetime) or until.tzinfo is None):
            raise InputError(f"until must be a date with a time zone, got {until!r}")
        connection = asyncio.create_task(self._stay_connected())
        try:
            await self._keep_stepping(until)
        finally:
            while not connection.done():  # asyncua's own clean-up can swallow a cancellation
                connection.cancel()
                await asyncio.wait([connection], timeout=self._retry)

    async def _keep_stepping(self, until: Any) -> None:
        live, was_failed = self._live, False
        while not self.connected and "connection" not in self._complaints:
            await asyncio.sleep(self._period)  # the first values come before any catching up
        while True:
            now = self._clock() - self._lag
            now = now if until is None else min(now, until)
            # In a thread, because asyncua drops a connection whose watchdog is kept waiting.
            stepped = await asyncio.to_thread(live.advance, now, max_steps=1)
            if stepped or live.failed != was_failed:
                await self._write(await asyncio.to_thread(live.estimate))
            was_failed = live.failed
            if not stepped and now == until:
                return
            if not stepped:
                await asyncio.sleep(self._period)

    async def _stay_connected(self) -> None:
        # asyncua's auto_reconnect covers neither the first attempt nor a node that comes back late.
        while True:
            try:
                await self._session()
            except Exception as error:
                self._complain("connection", f"no OPC UA connection, trying again: {error!r}")
            await asyncio.sleep(self._retry)

    async def _session(self) -> None:
        client = Client(self._url)
        if self._configure:
            await self._configure(client)
        await client.set_security_string(self._security or "")
        async with client:
            try:
                self._types = {node: await _type_of(client, node) for node in self._written}
                await self._subscribe(client)
                self._client, self.connected = client, True
                self._complaints.clear()
                logger.info("connected to %s", client.server_url.geturl())
                while True:
                    await asyncio.sleep(self._period)
                    await client.check_connection()
            finally:
                self.connected = False

    async def _subscribe(self, client: Any) -> None:
        # With a handler asyncua has no queue of its own, which would drop the oldest when full.
        handler = SimpleNamespace(
            datachange_notification=self._receive,
            status_change_notification=lambda change: None,  # check_connection finds a loss
        )
        subscription = await client.create_subscription(1000 * self._period, handler)
        nodes = list(dict.fromkeys(self._read.values()))
        requests = [_request(node, handle) for handle, node in enumerate(nodes, 1)]
        results = await subscription.create_monitored_items(requests)
        for node, result in zip(nodes, results, strict=True):
            if isinstance(result, ua.StatusCode):
                raise InputError(f"cannot subscribe to {node.to_string()}: {result.name}")

    def _receive(self, node: Any, value: Any, data: Any) -> None:
        delivered = data.monitored_item.Value
        status, sampled = delivered.StatusCode or ua.StatusCode(), delivered.SourceTimestamp
        for name in (name for name, its in self._read.items() if its == node.nodeid):
            if status.value & _OVERFLOW_BITS == _OVERFLOW_BITS:
                logger.warning("the server has dropped values of %s before %s", name, sampled)
            if not status.is_good():
                self._live.set_aside(name, value, sampled, f"its status is {status.name}")
            elif sampled is None:
                self._live.set_aside(name, value, sampled, "it has no source time stamp")
            elif self._live.correct(name, value, sampled) and name in self._heard:
                self._heard[name] = self._clock()

    async def _write(self, estimate: LiveEstimate) -> None:
        if not (self.connected and self._written):
            return
        time = estimate.time.tz_convert(dt.UTC).to_pydatetime(warn=False)
        values = [estimate.values[name] for name in self._estimates]
        values += [estimate.std[name] for name in self._deviations]
        status = ua.StatusCode(self._status(estimate))
        data = [
            ua.DataValue(ua.Variant(value, self._types[node]), status, SourceTimestamp=time)
            for node, value in zip(self._written, [*values, time], strict=False)
        ]
        try:
            results = await self._client.uaclient.write_attributes(self._written, data)
            for node, result in zip(self._written, results, strict=True):
                if not result.is_good():
                    self._complain(node, f"cannot write to {node.to_string()}: {result.name}")
        except Exception as error:  # a time-out or a lost connection, which the session finds too
            self._complain("write", f"an estimate was not written: {error!r}")

    def _status(self, estimate: LiveEstimate) -> int:
        if estimate.failed:
            return ua.StatusCodes.UncertainSubNormal
        for channels, seconds in self._silence:
            if estimate.time - max(self._heard[name] for name in channels) > seconds:
                return ua.StatusCodes.UncertainLastUsableValue
        return ua.StatusCodes.Good

    def _complain(self, topic: Any, message: str) -> None:
        """Log a lasting trouble once."""
        if self._complaints.get(topic) != message:
            logger.warning("%s", message)
        self._complaints[topic] = message


def _node(name: str, node: Any) -> Any:
    try:
        return node if isinstance(node, ua.NodeId) else ua.NodeId.from_string(node)
    except (ua.UaError, AttributeError):
        raise InputError(f"{name} must be a node such as 'ns=2;s=Tank', got {node!r}") from None


def _nodes(name: str, nodes: Any, known: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(nodes, Mapping):
        raise InputError(f"{name} must be a dict of nodes by name, got {nodes!r}")
    check_names(f"name in {name}:", nodes, known)
    return {key: _node(f"{name}[{key!r}]", node) for key, node in nodes.items()}


def _silence(silence: Any, channels: tuple[str, ...]) -> list[tuple[tuple[str, ...], Any]]:
    """Return groups of channels, each with the time within which one of it must be heard."""
    groups: dict[tuple[str, ...], Any] = {channels: silence}
    if isinstance(silence, Mapping):
        check_names("channel in silence:", silence, channels)
        groups = {(name,): seconds for name, seconds in silence.items()}
    return [
        (group, pd.Timedelta(seconds=as_number("silence", seconds, minimum=0.0)))
        for group, seconds in groups.items()
    ]


def _request(node: Any, handle: int) -> Any:
    """Ask for every value. By default, a result that equals the one before would not be sent."""
    parameters = ua.MonitoringParameters(
        ClientHandle=handle,
        SamplingInterval=0.0,
        Filter=ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValueTimestamp),
        QueueSize=_SERVER_QUEUE,
        DiscardOldest=True,
    )
    item = ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds.Value)
    return ua.MonitoredItemCreateRequest(item, ua.MonitoringMode.Reporting, parameters)


async def _type_of(client: Any, node: Any) -> Any:
    """Return the type to write to a node, as a server refuses a Double for a Float."""
    try:
        kind = await client.get_node(node).read_data_type_as_variant_type()
    except ua.UaStatusCodeError as error:
        raise InputError(f"cannot write to {node.to_string()}: {error}") from None
    return kind if kind == ua.VariantType.Float else None
