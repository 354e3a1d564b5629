"""A real OPC UA server on a free loopback port, which a test can stop and start again."""

import asyncio
import datetime as dt
from contextlib import asynccontextmanager

from asyncua import Server, ua

NAMES = ("u", "fast", "lab", "a", "a_std", "b", "time", "spare")


def node(name):
    return f"ns=2;s={name}"


class Plant:
    """A server with `NAMES` as nodes. Its port is chosen at the first start."""

    def __init__(self):
        self.server, self.port = Server(), 0

    @property
    def url(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    async def set_up(self):
        await self.server.init()
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await self.server.register_namespace("urn:mrest-plugin:tests")
        for name in NAMES:
            await self.create(name)

    async def create(self, name):
        first = {"b": ua.Variant(0.0, ua.VariantType.Float), "time": dt.datetime.now(dt.UTC)}
        objects = self.server.nodes.objects
        variable = await objects.add_variable(node(name), f"2:{name}", first.get(name, 0.0))
        await variable.set_writable(name != "spare")
        if name not in ("a", "a_std", "b", "time", "spare"):
            await self.publish(name, None, None, ua.StatusCodes.BadWaitingForInitialData)

    async def start(self):
        self.server.set_endpoint(self.url)
        await self.server.start()
        self.port = self.server.bserver.port

    async def publish(self, name, value, time, status=ua.StatusCodes.Good):
        stamp = None if time is None else time.tz_convert("UTC").to_pydatetime()
        data = ua.DataValue(value, ua.StatusCode(status), SourceTimestamp=stamp)
        await self.server.write_attribute_value(ua.NodeId.from_string(node(name)), data)

    def read(self, name):
        return self.server.read_attribute_value(ua.NodeId.from_string(node(name)))


@asynccontextmanager
async def serving(plant):
    await plant.start()
    try:
        yield
    finally:
        await plant.server.stop()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)
