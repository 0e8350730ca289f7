"""Test devices: registers laid out by pysunspec2's model files, served by pymodbus."""

import asyncio
import contextlib
import functools
import json
import struct
from collections import defaultdict
from importlib.resources import files

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.clock import Clock
from drivers.modbus.hub import DeviceHub
from drivers.modbus.settings import ModbusDevice
from tests.support import until

FORMATS = {"int16": "h", "sunssf": "h", "int32": "i", "int64": "q", "float32": "f"}
UNSIGNED = {1: "H", 2: "I", 4: "Q"}


@functools.cache
def specification(model):
    """Each point of a model, with its offset."""
    group = json.loads((files("sunspec2") / f"models/json/model_{model}.json").read_text())["group"]
    points, offset = {}, 0
    for point in group["points"]:
        points[point["name"]] = point | {"offset": offset}
        offset += point["size"]
    return points


def words(form, value):
    data = struct.pack(">" + form, value)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def unimplemented(point):
    if point["type"].startswith(("acc", "string")):
        return [0] * point["size"]
    if point["type"] in FORMATS and point["type"] != "float32":
        return [0x8000] + [0] * (point["size"] - 1)
    return [0xFFFF] * point["size"]


class Device:
    """Registers by address. Those that are not set are refused."""

    def __init__(self, registers=None):
        self.registers = dict(registers or {})
        self.requests, self.writes = [], []
        self.ignored = set()  # addresses whose writes are acknowledged and dropped
        self.refuse = lambda function, address, count: None

    def put(self, address, values):
        self.registers.update(enumerate(values, address))

    def get(self, address, form):
        count = struct.calcsize(form) // 2
        data = struct.pack(f">{count}H", *(self.registers[address + n] for n in range(count)))
        return struct.unpack(">" + form, data)[0]

    async def access(self, function, start, address, count, served, values):
        if function == 6 and values is None:
            return None  # pymodbus reads the register again for its reply
        self.requests.append((function, address, count))
        span = range(address, address + count)
        if code := self.refuse(function, address, count):
            return ExcCodes(code)
        if any(one not in self.registers for one in span):
            return ExcCodes.ILLEGAL_ADDRESS
        if values:
            self.writes.append((address, list(values)))
            self.registers.update((a, v) for a, v in zip(span, values, strict=True) if a not in self.ignored)
        served[address - start : address - start + count] = [self.registers[one] for one in span]
        return None


class SunSpec(Device):
    """`device[203, "W"]` is a point's raw value. Points that are not given are "not implemented"."""

    def __init__(self, models, base=40000):
        super().__init__()
        self.lay_out(models, base)

    def lay_out(self, models, base=40000):
        self.registers, self.starts = {}, {}
        self.put(base, [0x5375, 0x6E53])
        address = base + 2
        for model, values in ({1: {}} | models).items():
            body = [word for point in specification(model).values() for word in unimplemented(point)]
            body += values.get("tail", [0xFFFF] * 8 if model == 704 else [])
            self.put(address, [model, len(body) - 2, *body[2:]])
            self.starts[model] = address
            for name in values.keys() - {"tail"}:
                self[model, name] = values[name]
            address += len(body)
        self.put(address, [0xFFFF, 0])

    def address(self, model, name):
        return self.starts[model] + specification(model)[name]["offset"]

    def _form(self, model, name):
        point = specification(model)[name]
        return FORMATS.get(point["type"]) or UNSIGNED[point["size"]]

    def __getitem__(self, key):
        return self.get(self.address(*key), self._form(*key))

    def __setitem__(self, key, value):
        point = specification(key[0])[key[1]]
        self.put(
            self.address(*key), unimplemented(point) if value is None else words(self._form(*key), value)
        )


def meter_points(powers_w=(2300, 4600, 6900), volts=230):
    """Unsigned currents, as most meters give."""
    points = {"W": sum(powers_w), "W_SF": 0, "A_SF": -1, "V_SF": -1, "TotWh_SF": 1}
    for phase, power_w in zip("ABC", powers_w, strict=False):
        points |= {
            f"Wph{phase}": power_w,
            f"Aph{phase}": round(abs(power_w) / 23),
            f"PhVph{phase}": volts * 10,
        }
    return points | {"TotWhImp": 50_000, "TotWhExp": 7_000}


INVERTER = {"W": 1200, "W_SF": 1, "St": 4}
LIMIT_123 = {
    "WMaxLimPct": 10000,
    "WMaxLimPct_SF": -2,
    "WMaxLim_Ena": 0,
    "WMaxLimPct_WinTms": 0,
    "WMaxLimPct_RvrtTms": 0,
    "WMaxLimPct_RmpTms": 0,
}
LIMIT_704 = {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1} | dict.fromkeys(
    ("WMaxLimPctEna", "WMaxLimPctRvrt", "WMaxLimPctEnaRvrt", "WMaxLimPctRvrtTms"), 0
)
SET_704 = dict.fromkeys(
    ("WSetEna", "WSetMod", "WSet", "WSet_SF", "WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms"), 0
)
BATTERY = {701: {"W": 0, "W_SF": 1}, 704: SET_704, 713: {"SoC": 555, "Pct_SF": -1}}


@contextlib.asynccontextmanager
async def serve(devices, port=0, framing="tcp", serial_port=None):
    """Serve a device as unit 1, or several by unit, and give the keys that reach them."""
    units = [
        SimDevice(unit, SimData(0, count=60_000, datatype=DataType.REGISTERS), action=device.access)
        for unit, device in (devices if isinstance(devices, dict) else {1: devices}).items()
    ]
    if serial_port:
        server = ModbusSerialServer(units, port=serial_port, baudrate=115200)
    else:
        framer = FramerType.RTU if framing == "rtu" else FramerType.SOCKET
        server = ModbusTcpServer(units, address=("127.0.0.1", port), framer=framer)
    await server.serve_forever(background=True)
    try:
        yield (
            {} if serial_port else {"address": server.transport.sockets[0].getsockname(), "framing": framing}
        )
    finally:
        await server.shutdown()


class Rig:
    """A hub on a fast clock, and all that it reports."""

    def __init__(self, speed=20):
        self.clock = Clock(speed)
        self.readings, self.health = defaultdict(list), defaultdict(list)
        self.hub = DeviceHub(
            self.clock,
            lambda name, reading: self.readings[name].append(reading),
            lambda name, problem: self.health[name].append(problem),
        )

    def add(self, role, keys, fallback_kw=None, name=None):
        """PV is rated 20 kW and a battery 10 kW; both revert after 200 s."""
        arguments = {"meter": (), "pv": (20, 200, fallback_kw), "battery": (10, 200)}[role]
        getattr(self.hub, f"add_{role}")(name or role, ModbusDevice(**keys), *arguments)
        return self

    async def __aenter__(self):
        self.task = asyncio.create_task(self.hub.run())
        return self

    async def __aexit__(self, *_):
        self.task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self.task

    async def fresh(self, name, polls=2):
        """A reading that was asked for after this call."""
        seen = len(self.readings[name])
        await until(lambda: len(self.readings[name]) >= seen + polls)
        return self.readings[name][-1]

    async def hold(self, name, power_kw, condition):
        """Repeat a set-point, as the controller does, until something holds."""
        command = self.hub.set_battery if name == "battery" else self.hub.set_pv_limit
        await until(lambda: command(name, power_kw) or condition())


async def read(role, device, **keys):
    async with serve(device) as place:
        return (await Rig().add(role, place | keys).hub.read_once())[role]
