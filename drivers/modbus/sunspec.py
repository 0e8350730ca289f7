"""What a SunSpec device offers as a meter, a PV inverter or a battery."""

from drivers.modbus import sunspec_models as models
from drivers.modbus.control import Control, Layout
from drivers.modbus.link import Client
from drivers.modbus.registers import Register
from drivers.modbus.sunspec_chain import Chain
from drivers.modbus.sunspec_controls import (
    DerLimit,
    DerPercent,
    DerWatts,
    ImmediateLimit,
    StorageWindow,
    SunSpecControl,
)

KILO = 1e-3
#: What percentages refer to: the configured maximum, or else the nameplate.
RATINGS = ((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg"))
CHARGE_STATES = ((713, "SoC"), (802, "SoC"), (124, "ChaState"))


async def meter(client: Client) -> Layout:
    chain = await Chain.discover(client)
    model = chain.first(models.METERS)
    if model is None or not chain.point(model, "W"):
        raise chain.lacks("meter")

    def phases(name: str, scale: float = 1) -> list[Register]:
        return [one for phase in "ABC"[: model % 10] for one in chain.point(model, name + phase, scale, True)]

    named = {
        "power_kw": chain.point(model, "W", KILO),
        "phase_powers_kw": phases("Wph", KILO),
        "currents_a": phases("Aph"),
        "voltages_v": phases("PhVph"),
        "import_kwh": chain.point(model, "TotWhImp", KILO, optional=True, missing="zero"),
        "export_kwh": chain.point(model, "TotWhExp", KILO, optional=True, missing="zero"),
    }
    return Layout(chain.registers(named))


async def pv(client: Client, rated_kw: float, revert_s: float, fallback_kw: float | None) -> Layout:
    chain = await Chain.discover(client)
    model = chain.first(models.INVERTERS)
    if model is None or not chain.point(model, "W"):
        raise chain.lacks("inverter")
    state = "InvSt" if model == 701 else "St"
    strings, _ = await _hybrid_modules(chain)
    named = {
        "output_kw": strings or chain.point(model, "W", KILO),
        state: chain.point(model, state, optional=True),
    }
    control = await _control(chain, (DerLimit, ImmediateLimit), rated_kw, revert_s, fallback_kw)
    return Layout(chain.registers(named), control)


async def battery(client: Client, power_kw: float, revert_s: float) -> Layout:
    chain = await Chain.discover(client)
    _, power = await _hybrid_modules(chain)
    if not power and (model := chain.first((*models.INVERTERS, 802))):
        power = chain.point(model, "W", -KILO)
    soc = [one for model, name in CHARGE_STATES for one in chain.point(model, name, 0.01)]
    if not power or not soc:
        raise chain.lacks("battery")
    control = await _control(chain, (DerWatts, DerPercent, StorageWindow), power_kw, revert_s, None)
    return Layout(chain.registers({"power_kw": power, "soc": soc}), control)


async def _control(
    chain: Chain,
    kinds: tuple[type[SunSpecControl], ...],
    rated_kw: float,
    revert_s: float,
    fallback_kw: float | None,
) -> Control | None:
    for model, name in RATINGS:
        if rated_w := await chain.value(model, name):
            rated_kw = rated_w / 1000
            break
    for kind in kinds:
        control = kind(chain, rated_kw, revert_s, fallback_kw)
        if await control.is_offered():
            return control
    return None


async def _hybrid_modules(chain: Chain) -> tuple[list[Register], list[Register]]:
    """The PV strings and the battery of an inverter whose AC power mixes both, as Fronius lists them."""
    if 124 not in chain.models or 160 not in chain.models:
        return [], []
    span = chain.models[160]
    factor = span.start + models.MODULE_POWER_FACTOR
    strings: list[Register] = []
    storage: list[Register] = []
    starts = range(span.start + models.FIRST_MODULE, span.stop - models.MODULE_POWER, models.MODULE_LENGTH)
    for start in starts[:5]:  # a sixth would lie too far from the scale factor for one request
        name = await chain.client.read(3, start + models.MODULE_NAME, 8)
        scale = -KILO if name.startswith(b"StDisCha") else KILO
        register = Register(start + models.MODULE_POWER, "uint16", scale, factor)
        (storage if name.startswith((b"StCha", b"StDisCha")) else strings).append(register)
    return (strings, storage) if len(storage) == 2 else ([], [])
