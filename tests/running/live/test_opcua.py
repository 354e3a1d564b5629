"""The OPC UA connection against a real server. The tests move the plant's clock themselves."""

import asyncio
import logging
import subprocess
import sys
from contextlib import asynccontextmanager

import pandas as pd
import pytest
from asyncua import Client, ua
from asyncua.common.callback import CallbackType
from cryptography.x509.oid import ExtendedKeyUsageOID

import mrest_plugin as mp
from tests.running import trial
from tests.running.live.plant import START, at, go_live, replayed
from tests.running.live.server import Plant, node, serving, until

READ = {name: node(name) for name in ("u", "fast", "lab")}


class Rig:
    """A connection whose clock stands at `now`, and the log of what it was sent."""

    def __init__(self, plant, live, **options):
        self.plant, self.live, self.now, self.rows = plant, live, at(-1), []
        options = {"read": READ, "lag": 0, "period": 0.01, "retry": 0.05, **options}
        self.connection = mp.OpcUaConnection(live, plant.url, clock=lambda: self.now, **options)

    async def send(self, name, value, step):
        waiting = self.live.waiting
        await self.plant.publish(name, value, at(step))
        await until(lambda: self.live.waiting > waiting)
        self.rows.append((at(step), name, value, max(at(step), self.now + pd.Timedelta("1s"))))

    async def move_to(self, step, written=True):
        self.now = at(step)
        await until(lambda: self.live.time == self.now)
        if written:
            await until(lambda: self.plant.read("a").SourceTimestamp == self.now)

    @asynccontextmanager
    async def running(self):
        task = asyncio.create_task(self.connection.run())
        try:
            yield
        finally:
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task


async def new_plant():
    plant = Plant()
    await plant.set_up()
    return plant


def test_it_carries_on_while_the_server_is_away_and_uses_later_results_at_their_sample_times():
    async def scenario():
        plant = await new_plant()
        async with serving(plant):
            pass  # the port is now known, and the connection starts before the server
        outputs = {"estimates": {"a": node("a"), "b": node("b")}, "time_node": node("time")}
        rig = Rig(plant, go_live(trial.make("mhe")), deviations={"a": node("a_std")}, **outputs)
        async with rig.running():
            async with serving(plant):
                await until(lambda: rig.connection.connected)
                await rig.send("u", 1.0, 0)
                for k in range(1, 5):
                    await rig.send("fast", 0.3, k)  # only the time stamp changes
                await rig.move_to(4)
            await until(lambda: not rig.connection.connected)
            await rig.move_to(9, written=False)
            await plant.publish("lab", 0.8, at(2))
            rig.rows.append((at(2), "lab", 0.8, at(10)))
            async with serving(plant):
                await until(lambda: rig.connection.connected and rig.live.waiting)
                await rig.send("lab", 0.9, 7)
                await rig.send("fast", 1.1, 10)
                await rig.move_to(10)
        return rig

    rig = asyncio.run(scenario())
    log = pd.DataFrame(rig.rows, columns=["time", "channel", "value", "arrival"])
    result, read = replayed(trial.make("mhe"), log), rig.plant.read
    assert result.unused.empty
    assert read("a").Value.Value == result.estimates["a"].iloc[-1]
    assert read("a_std").Value.Value == result.std["a"].iloc[-1]
    assert read("b").Value.Value == pytest.approx(result.estimates["b"].iloc[-1], rel=1e-6)
    assert read("time").Value.Value == at(10)
    assert read("a").StatusCode.is_good()


def test_statuses_in_and_out_corrections_and_nodes_that_are_missing_or_refuse(caplog):
    written, statuses = [], []

    def record(event, _):
        written.extend(each.NodeId.to_string() for each in event.request_params.NodesToWrite)

    async def scenario():
        plant, live = await new_plant(), go_live(trial.make("mhe"))
        async with serving(plant):
            outputs = {"a": node("a"), "b": node("spare")}
            read = {**READ, "lab": node("assay")}
            rig = Rig(plant, live, read=read, estimates=outputs, silence={"fast": 70})
            async with rig.running():
                await until(lambda: "ns=2;s=assay: BadNodeIdUnknown" in caplog.text)
                await plant.create("assay")
                await until(lambda: rig.connection.connected)
                plant.server.subscribe_server_callback(CallbackType.PostWrite, record)
                await plant.publish("assay", 7.0, at(1), ua.StatusCodes.UncertainSensorNotAccurate)
                await plant.publish("assay", 8.0, None)
                await plant.publish("assay", 9.0, at(1))
                await plant.publish("assay", 0.9, at(1))
                await rig.send("u", 1.0, 0)
                await until(lambda: live.waiting == 2)
                rig.now = START
                await until(lambda: live.waiting == 1)
                for k in range(1, 7):
                    if k in (1, 5, 6):
                        await rig.send("fast", 2.0, k)
                    live.estimator.settings.max_step_time = 1e-9 if k == 5 else None
                    await rig.move_to(k)
                    statuses.append(plant.read("a").StatusCode.name)
        return live

    with pytest.warns(mp.MrestWarning):
        live = asyncio.run(scenario())
    assert statuses == [
        *["Good"] * 2,
        *["UncertainLastUsableValue"] * 2,  # 90 s and 120 s after a reading last came
        "UncertainSubNormal",
        "Good",
    ]
    assert [(row.value, row.reason) for row in live.unused if row.value] == [
        (7.0, "its status is UncertainSensorNotAccurate"),
        (8.0, "it has no source time stamp"),
    ]
    live.estimator.retract("lab", t=trial.DT, value=0.9)
    with pytest.raises(mp.InputError):
        live.estimator.retract("lab", t=trial.DT)  # the 9.0 is not there
    assert {name for name in written if name.startswith("ns=")} == {node("a"), node("spare")}
    assert caplog.text.count("cannot write to ns=2;s=spare") == 1


def test_security_settings_reach_asyncua_and_until_ends_the_run(tmp_path, caplog):
    async def credentials(name, use):
        maker = Client("opc.tcp://127.0.0.1")  # never connects
        maker.application_uri = f"urn:mrest-plugin:{name}"
        files = tmp_path / f"{name}.pem", tmp_path / f"{name}.der"
        return await maker.setup_self_signed_certificate(*files, extended=[use])

    async def configure(client):
        client.application_uri = "urn:mrest-plugin:client"

    async def scenario():
        plant = await new_plant()
        certificate, key = await credentials("server", ExtendedKeyUsageOID.SERVER_AUTH)
        await plant.server.set_application_uri("urn:mrest-plugin:server")
        await plant.server.load_certificate(certificate)
        await plant.server.load_private_key(key)
        plant.server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        ours = ",".join(map(str, await credentials("client", ExtendedKeyUsageOID.CLIENT_AUTH)))
        security = f"Basic256Sha256,SignAndEncrypt,{ours},{certificate}"
        async with serving(plant), asyncio.timeout(60):
            for options in ({}, {"security": security, "configure": configure}):
                live = go_live(trial.make("from_model"), inputs=lambda t: 1.0)
                rig = Rig(plant, live, read={"lab": node("lab")}, estimates=outputs, **options)
                rig.now = at(9)
                await rig.connection.run(until=at(3))
                assert live.time == at(3)
                assert (plant.read("a").SourceTimestamp == at(3)) == bool(options)

    outputs = {"a": node("a")}
    caplog.set_level(logging.INFO, "mrest_plugin.live")
    asyncio.run(scenario())
    assert caplog.text.count("connected to opc.tcp://127.0.0.1") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"read": {"lap": node("lab")}}, "lap"),
        ({"read": {"lab": "lab"}}, "must be a node"),
        ({"read": {"lab": 3}}, "must be a node"),
        ({"read": {}}, "read needs a node"),
        ({"estimates": {"c": node("a")}}, "'c'"),
        ({"estimates": {"x[0]": node("lab")}}, "no other use"),
        ({"silence": {"u": 1}}, "silence"),
        ({"period": 0}, "period"),
        ({"url": "127.0.0.1"}, "url"),
        ({"live": go_live(trial.make(), start=START.tz_localize(None))}, "time zone"),
    ],
)
def test_bad_arguments(options, message):
    usual = {"live": go_live(trial.make()), "url": "opc.tcp://127.0.0.1", "read": READ}
    with pytest.raises(mp.InputError, match=message):
        mp.OpcUaConnection(**{**usual, **options})


def test_only_the_connection_itself_needs_asyncua():
    code = """
import sys
sys.modules["asyncua"] = None
from mrest_plugin import LiveEstimator, OpcUaConnection
OpcUaConnection(None, "", read={})
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: OpcUaConnection needs asyncua" in result.stderr
