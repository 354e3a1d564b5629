"""The MHE runs live against an OPC UA server, which holds a simulated reactor and its laboratory.

Needs asyncua: pip install ".[opcua]". The server listens on the loopback address only, and the
plant's clock runs 100 times faster than real time.
"""

import asyncio
import datetime as dt
import logging
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from asyncua import Server, ua

from mrest_plugin import LiveEstimator, OpcUaConnection
from mrest_plugin.plants import reactor

with warnings.catch_warnings(action="ignore"):  # do-mpc lists its optional features
    from mrest_plugin import MultirateMHE
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
logging.getLogger("asyncua").setLevel(logging.ERROR)

SPEED, STEPS = 100, 150
PERIOD, DELAY = 20, 12  # of the assay, in steps
OUTAGE = range(85, 110)  # the steps in which the thermometer reports a fault
START, STEP = dt.datetime(2024, 5, 13, 8, tzinfo=dt.UTC), dt.timedelta(seconds=reactor.T_STEP)
NODES = {name: f"ns=2;s={name}" for name in ("Feed", "T", "Assay", "Estimate", "Deviation")}
plant = reactor.simulate(STEPS, x0=[9.0, 305.0])


def make_estimator() -> MultirateMHE:
    mhe = MultirateMHE(reactor.make_model())
    mhe.set_param(n_horizon=10, t_step=reactor.T_STEP, max_data_rows=100)
    mhe.set_covariances(P0=[1.0, 4.0], Q=reactor.Q, R=reactor.R)
    mhe.setup()
    mhe.x0 = np.array([8.0, 305.0])
    mhe.set_initial_guess()
    return mhe


async def estimate(url: str, mhe: MultirateMHE, clock: "PlantClock") -> LiveEstimator:
    """All that a real plant needs. There, drop `clock` and `until`, and name a `checkpoint`."""
    with LiveEstimator(mhe, start=START, time_unit="s") as live:
        connection = OpcUaConnection(
            live,
            url,
            read={"CA_in": NODES["Feed"], "T_meas": NODES["T"], "CA_meas": NODES["Assay"]},
            estimates={"CA": NODES["Estimate"]},
            deviations={"CA": NODES["Deviation"]},
            silence={"T_meas": 30},
            period=0.01,
            clock=clock,
        )
        await connection.run(until=START + STEPS * STEP)
    return live


class PlantClock:
    """Reaches `START` one second from now."""

    def __init__(self) -> None:
        self._zero = time.monotonic() + 1.0

    def __call__(self) -> dt.datetime:
        return START + dt.timedelta(seconds=SPEED * (time.monotonic() - self._zero))


async def publish(server: Server, name: str, value: float, step: int, good: bool = True) -> None:
    status = ua.StatusCode(ua.StatusCodes.Good if good else ua.StatusCodes.BadSensorFailure)
    data = ua.DataValue(float(value), status, SourceTimestamp=START + step * STEP)
    await server.get_node(NODES[name]).write_value(data)


async def run_plant(server: Server, clock: PlantClock) -> None:
    for k in range(1, STEPS + 1):
        await asyncio.sleep((START + k * STEP - clock()).total_seconds() / SPEED)
        if k not in OUTAGE[1:]:
            await publish(server, "T", plant.y[k - 1, 1], k, good=k not in OUTAGE)
        if (sampled := k - DELAY) > 0 and sampled % PERIOD == 0:
            await publish(server, "Assay", plant.y[sampled - 1, 0], sampled)


async def main() -> tuple[LiveEstimator, dict[str, list[ua.DataValue]]]:
    mhe, server = make_estimator(), Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")  # any free port
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    await server.register_namespace("urn:mrest-plugin:reactor")
    for name, node in NODES.items():
        variable = await server.nodes.objects.add_variable(node, f"2:{name}", 0.0)
        await variable.set_writable(name in ("Estimate", "Deviation"))
    for name, value in (("Feed", reactor.FEED), ("T", plant.x0[1])):
        await publish(server, name, value, 0)
    await publish(server, "Assay", 0.0, 0, good=False)  # no result yet

    async with server:
        for name in ("Estimate", "Deviation"):
            await server.historize_node_data_change(server.get_node(NODES[name]), period=None)
        url, clock = f"opc.tcp://127.0.0.1:{server.bserver.port}", PlantClock()
        live, _ = await asyncio.gather(estimate(url, mhe, clock), run_plant(server, clock))
        await asyncio.sleep(0.1)  # for the server's history to take the last values
        span = START + STEP, START + STEPS * STEP
        names = "Estimate", "Deviation"
        return live, {n: await server.get_node(NODES[n]).read_raw_history(*span) for n in names}


live, history = asyncio.run(main())  # what is plotted is what the server received
steps = np.array([round((data.SourceTimestamp - START) / STEP) for data in history["Estimate"]])
mean, deviation = (np.array([data.Value.Value for data in each]) for each in history.values())
uncertain = np.array([not data.StatusCode.is_good() for data in history["Estimate"]])
error = (mean - plant.x[steps - 1, 0])[steps >= PERIOD + DELAY]
print(f"{len(steps)} estimates written, {uncertain.sum()} uncertain; {len(live.unused)} set aside")
print(f"Concentration RMSE from the first result on: {np.sqrt(np.mean(error**2)):.3f} kmol/m3")

minutes = reactor.T_STEP / 60
t, sampled = steps * minutes, np.arange(PERIOD, STEPS - DELAY + 1, PERIOD)
_, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.plot(np.arange(1, STEPS + 1) * minutes, plant.x[:, 0], "k", label="truth")
ax.plot(t, mean, "C0", label="estimate, with two standard deviations")
ax.fill_between(t, mean - 2 * deviation, mean + 2 * deviation, color="C0", alpha=0.2, lw=0)
ax.plot(t[uncertain], mean[uncertain], "C1.", label="marked uncertain: no temperature")
results = plant.y[sampled - 1, 0]
ax.hlines(results, sampled * minutes, (sampled + DELAY) * minutes, "C3", lw=1)
ax.plot(sampled * minutes, results, "C3o", ms=5, label="assay sampled")
ax.plot((sampled + DELAY) * minutes, results, "C3>", ms=5, label="result arrives")
ax.set(xlabel="time, min", ylabel="concentration, kmol/m³")
ax.legend(fontsize="small")
plt.savefig("live_opcua.png", dpi=110)
print("Saved live_opcua.png")
