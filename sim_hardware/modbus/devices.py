"""What each SunSpec device shows of the world, and what a write does to it."""

import math

from sim_hardware.equipment.devices import Battery, Inverter, Pv
from sim_hardware.equipment.meters import Meter
from sim_hardware.equipment.surroundings import Surroundings
from sim_hardware.modbus.image import Image
from sim_hardware.site.faults import Fault
from sim_hardware.world.core import World

HERTZ = 50
DEFAULT_REVERT_S = 60
#: An accumulator of 0 means "not implemented", so the energy counters start above it.
START_WH = 1000
SLEEPING, RUNNING, THROTTLED = 2, 4, 5


def _exponent(largest: float, finest: int) -> int:
    """The finest scale factor at which `largest` fits a signed register."""
    return max(finest, math.ceil(math.log10(max(largest, 1) / 32000)))


def _counter_wh(energy_kwh: float) -> float:
    return (START_WH + energy_kwh * 1000) % (2**32 - 1)


class Device:
    possible = frozenset({Fault.DEAD, Fault.FROZEN})

    def __init__(self, world: Surroundings, name: str, *models: int) -> None:
        self.world, self.name = world, name
        self.faults: set[Fault] = set()
        self.image = Image(1, *models)
        for offset, text in ((2, "stationd"), (18, f"Simulated {name.partition(':')[0]}"), (50, name)):
            self.image.set_text(1, offset, text)

    def set_fault(self, fault: Fault, on: bool = True) -> None:
        if fault not in self.possible:
            raise ValueError(f"{self.name!r} can only be: {', '.join(sorted(self.possible))}")
        self.read()
        self.faults = self.faults | {fault} if on else self.faults - {fault}

    def read(self) -> list[int]:
        if Fault.FROZEN not in self.faults:
            self._measure()
        return self.image.words

    def write(self, offset: int, words: list[int]) -> bool:
        """Write the registers from `offset` on. Returns False if one of them is read-only."""
        return False

    def _measure(self) -> None:
        raise NotImplementedError

    def _by_phase(self, prefix: str, values: list[float]) -> dict[str, float]:
        padded = [*values, 0.0, 0.0]
        return {f"{prefix}{phase}": value for phase, value in zip("ABC", padded, strict=False)}

    def _voltages(self) -> dict[str, float]:
        return self._by_phase("PhVph", [self.world.plant.voltage_v] * self.world.plant.phases)


class MeterDevice(Device):
    """A three-phase meter. Power and currents are positive on import."""

    possible = Device.possible | {Fault.REVERSED}

    def __init__(self, meter: Meter) -> None:
        super().__init__(meter.world, meter.name, 203)
        self.meter = meter
        self.image.set(203, V_SF=-1, Hz_SF=-2, TotWh_SF=0, Evt=0)
        self.image.set(203, Hz=HERTZ)

    def _measure(self) -> None:
        sign = -1 if Fault.REVERSED in self.faults else 1
        shown = self.meter.read()
        currents_a, voltages_v = [sign * one for one in shown.currents_a], list(shown.voltages_v)
        powers_w = [a * v for a, v in zip(currents_a, voltages_v, strict=True)]
        imported, exported = (shown.import_kwh, shown.export_kwh)[::sign]
        self.image.set(
            203, PhV=sum(voltages_v) / self.world.plant.phases, **self._by_phase("PhVph", voltages_v)
        )
        # As on many real meters, the scale factors follow the size of the reading.
        self.image.set(
            203, A_SF=_exponent(sum(map(abs, currents_a)), -2), W_SF=_exponent(sum(map(abs, powers_w)), 0)
        )
        self.image.set(203, A=sum(currents_a), **self._by_phase("Aph", currents_a))
        self.image.set(203, W=sum(powers_w), **self._by_phase("Wph", powers_w))
        self.image.set(203, TotWhImp=_counter_wh(imported), TotWhExp=_counter_wh(exported))


class Controlled(Device):
    """An inverter that takes commands. Every write restarts its revert timer; reads do not."""

    possible = Device.possible | {Fault.IGNORES_WRITES, Fault.NO_REVERT_TIMER, Fault.ASLEEP}
    timer: tuple[int, str]

    def __init__(self, inverter: Inverter, name: str, *models: int) -> None:
        super().__init__(inverter.world, name, *models)
        self._inverter, self._timed = inverter, False
        self._set_timer(True)

    def set_fault(self, fault: Fault, on: bool = True) -> None:
        super().set_fault(fault, on)
        if fault == Fault.ASLEEP:
            self._inverter.set_asleep(on)
        elif fault == Fault.NO_REVERT_TIMER:
            self._set_timer(not on)
            self._obey()

    def read(self) -> list[int]:
        if self._timed and self._inverter.reverts == math.inf:
            self._timed = False
            self._revert()
        return super().read()

    def write(self, offset: int, words: list[int]) -> bool:
        if not self.image.writable.issuperset(range(offset, offset + len(words))):
            return False
        if Fault.IGNORES_WRITES not in self.faults:
            self.read()[offset : offset + len(words)] = words
            self._obey()
        return True

    def _obey(self) -> None:
        timerless = Fault.NO_REVERT_TIMER in self.faults
        if timerless:
            self._set_timer(False)
        power_kw, fallback_kw = self._orders()
        self._inverter.command(power_kw, None if timerless else self.image.get(*self.timer), fallback_kw)
        self._timed = self._inverter.reverts < math.inf

    def _set_timer(self, present: bool) -> None:
        if present:
            self.image.set(self.timer[0], **{self.timer[1]: DEFAULT_REVERT_S})
        else:
            self.image.unset(*self.timer)

    def _orders(self) -> tuple[float | None, float | None]:
        """What the registers command now, and once the timer has run out."""
        raise NotImplementedError

    def _revert(self) -> None:
        raise NotImplementedError


class PvInverter(Controlled):
    timer = (123, "WMaxLimPct_RvrtTms")

    def __init__(self, pv: Pv) -> None:
        super().__init__(pv, "pv", 103, 120, 123)
        self.pv = pv
        watts, amperes = (
            _exponent(pv.rated_kw * 1000, 0),
            _exponent(sum(self.world.balanced_a(pv.rated_kw)), -2),
        )
        self.image.set(
            103, A_SF=amperes, V_SF=-1, W_SF=watts, Hz_SF=-2, WH_SF=0, Tmp_SF=0, TmpCab=35, Evt1=0, Evt2=0
        )
        self.image.set(120, DERTyp=4, WRtg_SF=watts, WRtg=pv.rated_kw * 1000)
        self.image.set(123, Conn=1, WMaxLimPct_SF=-2, WMaxLimPct=100, WMaxLim_Ena=0)
        self.image.set(123, WMaxLimPct_WinTms=0, WMaxLimPct_RmpTms=0)

    def _measure(self) -> None:
        pv, currents_a = self.pv, self.world.balanced_a(self.pv.output_kw)
        state = THROTTLED if pv.output_kw < pv.available_kw else RUNNING if pv.available_kw else SLEEPING
        self.image.set(103, St=state, W=pv.output_kw * 1000, WH=_counter_wh(pv.energy_kwh), Hz=HERTZ)
        self.image.set(103, A=sum(currents_a), **self._by_phase("Aph", currents_a), **self._voltages())
        if pv.asleep:
            for name in ("A", "AphA", "AphB", "AphC", "PhVphA", "PhVphB", "PhVphC", "Hz"):
                self.image.unset(103, name)

    def _orders(self) -> tuple[float | None, float | None]:
        enabled = self.image.get(123, "WMaxLim_Ena") == 1
        return self.pv.rated_kw * self.image.get(123, "WMaxLimPct") / 100 if enabled else None, None

    def _revert(self) -> None:
        self.image.set(123, WMaxLim_Ena=0)


class BatteryInverter(Controlled):
    """W and WSet are positive while discharging."""

    timer = (704, "WSetRvrtTms")

    def __init__(self, battery: Battery) -> None:
        super().__init__(battery, "battery", 701, 702, 704, 713)
        self.battery, spec, plant = battery, battery.spec, self.world.plant
        rated_w, capacity_wh = spec.power_kw * 1000, spec.capacity_kwh * 1000
        watts, amperes = _exponent(rated_w, 0), _exponent(rated_w / plant.voltage_v, -2)
        self.image.set(701, A_SF=amperes, V_SF=-1, Hz_SF=-2, W_SF=watts, TotWh_SF=0)
        self.image.set(
            701, ACType=2 if plant.phases == 3 else 0, St=1, ConnSt=1, LNV=plant.voltage_v, Hz=HERTZ
        )
        self.image.set(
            702, W_SF=watts, WMaxRtg=rated_w, WMax=rated_w, WChaRteMaxRtg=rated_w, WDisChaRteMaxRtg=rated_w
        )
        self.image.set(704, WSet_SF=0, WSetPct_SF=-1, WSetEna=0, WSetMod=1, WSet=0, WSetPct=0)
        self.image.set(704, WSetEnaRvrt=0, WSetRvrt=0, WSetPctRvrt=0)
        self.image.set(713, WH_SF=_exponent(capacity_wh, 0), Pct_SF=-2, WHRtg=capacity_wh, SoH=100, Sta=0)

    def _measure(self) -> None:
        battery = self.battery
        # InvSt counts one lower than St of model 103.
        self.image.set(701, InvSt=(SLEEPING if battery.asleep else RUNNING) - 1, W=-battery.power_kw * 1000)
        currents_a = self.world.balanced_a(-battery.power_kw)
        self.image.set(701, **{f"AL{phase}": one for phase, one in enumerate(currents_a, 1)})
        self.image.set(
            701, TotWhInj=_counter_wh(battery.discharged_kwh), TotWhAbs=_counter_wh(battery.charged_kwh)
        )
        self.image.set(704, WSetRvrtRem=battery.reverts - self.world.now if self._timed else 0)
        self.image.set(713, SoC=battery.soc * 100, WHAvail=battery.soc * battery.spec.capacity_kwh * 1000)

    def _orders(self) -> tuple[float | None, float | None]:
        return self._power_kw(""), self._power_kw("Rvrt")

    def _power_kw(self, suffix: str) -> float | None:
        if self.image.get(704, f"WSetEna{suffix}") != 1:
            return None
        if self.image.get(704, "WSetMod") == 1:
            return -self.image.get(704, f"WSet{suffix}") / 1000
        return -self.image.get(704, f"WSetPct{suffix}") / 100 * self.battery.spec.power_kw

    def _revert(self) -> None:
        self.image.set(
            704, **{name: self.image.get(704, f"{name}Rvrt") for name in ("WSetEna", "WSet", "WSetPct")}
        )


def device_named(world: World, name: str) -> Device:
    """`name` is "meter", "pv", "battery", or "circuit:" and the id of a metered circuit."""
    if name == "pv" and world.pv:
        return PvInverter(world.pv)
    if name == "battery" and world.battery:
        return BatteryInverter(world.battery)
    return MeterDevice(world.meters[name])
