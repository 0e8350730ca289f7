"""PV limits and battery set-points in SunSpec's models 123, 124 and 704."""

import math
from typing import ClassVar

from drivers.modbus.control import Control, Writer
from drivers.modbus.link import DeviceError, RefusedError
from drivers.modbus.registers import total
from drivers.modbus.sunspec_chain import Chain


class SunSpecControl(Control):
    """Timers and fallbacks are written first and the switch last, so nothing stale is ever in force."""

    MODEL: ClassVar[int]
    #: The first is the set-point.
    NEEDED: ClassVar[tuple[str, ...]]
    #: The first is the revert timer.
    OPTIONAL: ClassVar[tuple[str, ...]]

    def __init__(self, chain: Chain, rated_kw: float, revert_s: float, fallback_kw: float | None) -> None:
        named = {
            name: chain.point(self.MODEL, name, optional=name in self.OPTIONAL)
            for name in self.NEEDED + self.OPTIONAL
        }
        self._writer = Writer(chain.registers(named))
        self._rated_kw = rated_kw
        self._timer_s = math.ceil(revert_s)
        self._fallback_kw = fallback_kw

    async def is_offered(self) -> bool:
        """Whether the device has this control.

        Devices list a model even if they implement only another part.
        """
        registers = self._writer.registers
        if not all(registers.named[name] for name in self.NEEDED):
            return False
        try:
            values = await registers.read()
        except RefusedError as error:
            if error.is_lasting:
                return False
            raise
        self.revert_s = total(values, self.OPTIONAL[0]) or None
        self.takes_fallback = (
            total(values, "WMaxLimPctRvrt") is not None and None not in values[self.OPTIONAL[0]]
        )
        return registers.steps[registers.named[self.NEEDED[0]][0]] is not None

    async def _write(self, points: dict[str, float], timer_s: int, is_active: bool = True) -> None:
        timer = self.OPTIONAL[0]
        held = await self._writer.write({timer: timer_s} | points, is_active and self.revert_s is not None)
        self.revert_s = total(held, timer) or None

    def _percent(self, power_kw: float | None) -> float:
        return 100.0 if power_kw is None else max(-100.0, min(100.0, 100 * power_kw / self._rated_kw))


class ImmediateLimit(SunSpecControl):
    """When its timer runs out, the limit is lifted."""

    MODEL = 123
    NEEDED = ("WMaxLimPct", "WMaxLim_Ena")
    OPTIONAL = ("WMaxLimPct_RvrtTms", "WMaxLimPct_WinTms", "WMaxLimPct_RmpTms")

    async def set(self, power_kw: float | None) -> None:
        await self._limit(power_kw, self._timer_s)

    async def release(self) -> None:
        await self._limit(self._fallback_kw, self._timer_s if self._fallback_kw is None else 0)

    async def _limit(self, power_kw: float | None, timer_s: int) -> None:
        is_active = power_kw is not None
        at_once = {"WMaxLimPct_WinTms": 0, "WMaxLimPct_RmpTms": 0}
        points = at_once | {"WMaxLimPct": self._percent(power_kw), "WMaxLim_Ena": is_active}
        await self._write(points, timer_s, is_active)


class DerLimit(SunSpecControl):
    MODEL = 704
    NEEDED = ("WMaxLimPct", "WMaxLimPctEna")
    OPTIONAL = ("WMaxLimPctRvrtTms", "WMaxLimPctRvrt", "WMaxLimPctEnaRvrt")

    async def set(self, power_kw: float | None) -> None:
        await self._limit(power_kw, self._timer_s)

    async def release(self) -> None:
        await self._limit(self._fallback_kw, self._timer_s if self.takes_fallback else 0)

    async def _limit(self, power_kw: float | None, timer_s: int) -> None:
        # The timer runs only while the limit is on, so with a fallback "no limit" is a limit of 100%.
        is_active = power_kw is not None or self._fallback_kw is not None
        points = {
            "WMaxLimPctRvrt": self._percent(self._fallback_kw),
            "WMaxLimPctEnaRvrt": self._fallback_kw is not None,
            "WMaxLimPct": self._percent(power_kw),
            "WMaxLimPctEna": is_active,
        }
        await self._write(points, timer_s, is_active)


class DerWatts(SunSpecControl):
    """SunSpec counts what a device generates as positive."""

    MODEL = 704
    NEEDED: ClassVar[tuple[str, ...]] = ("WSet", "WSetMod", "WSetEna")
    OPTIONAL: ClassVar[tuple[str, ...]] = ("WSetRvrtTms", "WSetRvrt", "WSetEnaRvrt")

    async def set(self, power_kw: float | None) -> None:
        points = {"WSetEnaRvrt": 0} | self._set_point(-(power_kw or 0)) | {"WSetEna": power_kw is not None}
        await self._write(points, self._timer_s)

    async def release(self) -> None:
        await self.set(None)

    def _set_point(self, output_kw: float) -> dict[str, float]:
        return {"WSetRvrt": 0, "WSet": 1000 * output_kw, "WSetMod": 1}


class DerPercent(DerWatts):
    NEEDED = ("WSetPct", "WSetMod", "WSetEna")
    OPTIONAL = ("WSetRvrtTms", "WSetPctRvrt", "WSetEnaRvrt")

    def _set_point(self, output_kw: float) -> dict[str, float]:
        return {"WSetPctRvrt": 0, "WSetPct": self._percent(output_kw), "WSetMod": 0}


class StorageWindow(SunSpecControl):
    """A battery set-point through model 124, which has only a charge limit and a discharge limit.

    A negative limit forces power the other way, so the two limits can be made to meet at the set-point.
    """

    MODEL = 124
    NEEDED = ("InWRte", "OutWRte", "StorCtl_Mod", "WChaMax")
    OPTIONAL = ("InOutWRte_RvrtTms", "ChaGriSet")
    BOTH_LIMITS = 0b11

    async def set(self, power_kw: float | None) -> None:
        full_w = total(await self._writer.registers.read(), "WChaMax")
        if not full_w:
            raise DeviceError("reports no battery power (WChaMax), so it cannot be controlled")
        self._rated_kw = full_w / 1000
        percent = self._percent(power_kw or 0)
        from_grid = {"ChaGriSet": 1} if percent > 0 else {}
        points = from_grid | {"OutWRte": -percent, "InWRte": percent, "StorCtl_Mod": self.BOTH_LIMITS}
        await self._write(points, self._timer_s)

    async def release(self) -> None:
        await self._write({"StorCtl_Mod": 0, "OutWRte": 100, "InWRte": 100}, self._timer_s)
