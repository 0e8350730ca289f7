"""SunSpec register maps. Offsets count from a model's id register."""

import struct
from typing import NamedTuple

BASE = 40000
MARKER, END = [0x5375, 0x6E53], [0xFFFF, 0]
FORMATS = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "u64": ">Q"}


class Point(NamedTuple):
    offset: int
    kind: str = "u16"
    scale: str | None = None
    writable: bool = False


class Model(NamedTuple):
    length: int
    points: dict[str, Point]
    #: Offsets of signed 16-bit points and scale factors, whose "not implemented" is 0x8000.
    signed: tuple[int, ...] = ()
    #: Offsets of accumulators, whose "not implemented" is 0; and of text.
    zeroed: tuple[int, ...] = ()
    #: Offsets of signed 32-bit points.
    wide: tuple[int, ...] = ()


def _row(names: str, offset: int, kind: str = "u16", scale: str | None = None) -> dict[str, Point]:
    """Points of one kind that follow each other."""
    size = struct.calcsize(FORMATS[kind]) // 2
    return {name: Point(offset + index * size, kind, scale) for index, name in enumerate(names.split())}


def _factors(**offsets: int) -> dict[str, Point]:
    return {name: Point(offset, "i16") for name, offset in offsets.items()}


def _controls(points: dict[str, Point]) -> dict[str, Point]:
    return {name: point._replace(writable=True) for name, point in points.items()}


MODELS = {
    1: Model(66, {"DA": Point(66)}, signed=(67,), zeroed=tuple(range(2, 66))),
    103: Model(
        50,
        _row("A AphA AphB AphC", 2, "u16", "A_SF")
        | _row("PhVphA PhVphB PhVphC", 10, "u16", "V_SF")
        | {"W": Point(14, "i16", "W_SF"), "Hz": Point(16, "u16", "Hz_SF"), "WH": Point(24, "u32", "WH_SF")}
        | {"TmpCab": Point(33, "i16", "Tmp_SF"), "St": Point(38)}
        | _row("Evt1 Evt2", 40, "u32")
        | _factors(A_SF=6, V_SF=13, W_SF=15, Hz_SF=17, WH_SF=26, Tmp_SF=37),
        signed=(*range(18, 24), 28, *range(30, 37)),
    ),
    120: Model(
        26,
        {"DERTyp": Point(2), "WRtg": Point(3, "u16", "WRtg_SF")} | _factors(WRtg_SF=4),
        signed=(*range(6, 12), *range(13, 19), 20, 22, 24, 26, 27),
    ),
    123: Model(
        24,
        _controls(
            {"WMaxLimPct": Point(5, "u16", "WMaxLimPct_SF")}
            | _row("WMaxLimPct_WinTms WMaxLimPct_RvrtTms WMaxLimPct_RmpTms WMaxLim_Ena", 6)
        )
        | {"Conn": Point(4)}
        | _factors(WMaxLimPct_SF=23),
        signed=(10, 15, 16, 17, 24, 25),
    ),
    203: Model(
        105,
        _row("A AphA AphB AphC", 2, "i16", "A_SF")
        | _row("PhV PhVphA PhVphB PhVphC", 7, "i16", "V_SF")
        | _row("W WphA WphB WphC", 18, "i16", "W_SF")
        | {"Hz": Point(16, "i16", "Hz_SF"), "Evt": Point(105, "u32")}
        | {"TotWhExp": Point(38, "u32", "TotWh_SF"), "TotWhImp": Point(46, "u32", "TotWh_SF")}
        | _factors(A_SF=6, V_SF=15, Hz_SF=17, W_SF=22, TotWh_SF=54),
        signed=(*range(2, 38), 71, 104),
        zeroed=(*range(38, 71), *range(72, 104)),
    ),
    701: Model(
        153,
        _row("ACType St InvSt ConnSt", 2)
        | {"W": Point(10, "i16", "W_SF"), "LNV": Point(16, "u16", "V_SF"), "Hz": Point(17, "u32", "Hz_SF")}
        | {f"AL{phase}": Point(offset, "i16", "A_SF") for phase, offset in ((1, 45), (2, 68), (3, 91))}
        | _row("TotWhInj TotWhAbs", 19, "u64", "TotWh_SF")
        | _factors(A_SF=113, V_SF=114, Hz_SF=115, W_SF=116, TotWh_SF=120),
        signed=(*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)),
        zeroed=tuple(range(123, 155)),
    ),
    702: Model(
        50,
        {"WMaxRtg": Point(2, "u16", "W_SF"), "WMax": Point(26, "u16", "W_SF")}
        | _row("WChaRteMaxRtg WDisChaRteMaxRtg", 10, "u16", "W_SF")
        | _factors(W_SF=45),
        signed=tuple(range(45, 52)),
    ),
    704: Model(
        65,
        _controls(
            _row("WSetEna WSetMod", 22)
            | _row("WSet WSetRvrt", 24, "i32", "WSet_SF")
            | _row("WSetPct WSetPctRvrt", 28, "i16", "WSetPct_SF")
            | {"WSetEnaRvrt": Point(30), "WSetRvrtTms": Point(31, "u32")}
        )
        | {"WSetRvrtRem": Point(33, "u32")}
        | _factors(WSet_SF=55, WSetPct_SF=56),
        signed=(42, 43, *range(53, 59)),
        wide=(38, 40),
    ),
    713: Model(
        7,
        _row("WHRtg WHAvail", 2, "u16", "WH_SF")
        | _row("SoC SoH", 4, "u16", "Pct_SF")
        | {"Sta": Point(6)}
        | _factors(WH_SF=7, Pct_SF=8),
    ),
}


class Image:
    """The registers of one device, from the marker to the end model. Unset points read "not implemented"."""

    def __init__(self, *models: int) -> None:
        self.words = list(MARKER)
        self._starts: dict[int, int] = {}
        self.writable: set[int] = set()
        for number in models:
            self._append(number, MODELS[number])
        self.words += END

    def _append(self, number: int, model: Model) -> None:
        start = self._starts[number] = len(self.words)
        words = [number, model.length, *[0xFFFF] * model.length]
        for offset in (*model.signed, *model.wide):
            words[offset] = 0x8000
        for offset in (*model.zeroed, *(one + 1 for one in model.wide)):
            words[offset] = 0
        self.words += words
        for point in model.points.values():
            if point.writable:
                self.writable.update(range(start + point.offset, self._span(number, point).stop))

    def _span(self, model: int, point: Point) -> slice:
        start = self._starts[model] + point.offset
        return slice(start, start + struct.calcsize(FORMATS[point.kind]) // 2)

    def _factor(self, model: int, point: Point) -> float:
        return 10.0 ** self.get(model, point.scale) if point.scale else 1.0

    def get(self, model: int, name: str) -> float:
        point = MODELS[model].points[name]
        raw = b"".join(word.to_bytes(2) for word in self.words[self._span(model, point)])
        return int.from_bytes(raw, signed=point.kind[0] == "i") * self._factor(model, point)

    def set(self, model: int, **values: float) -> None:
        """Scale factors must be set before their points. A value out of range saturates."""
        for name, value in values.items():
            point = MODELS[model].points[name]
            size = struct.calcsize(FORMATS[point.kind])
            top = 2 ** (8 * size - 1) - 1 if point.kind[0] == "i" else 2 ** (8 * size) - 2
            raw = min(
                max(round(value / self._factor(model, point)), -top if point.kind[0] == "i" else 0), top
            )
            self.words[self._span(model, point)] = struct.unpack(
                f">{size // 2}H", struct.pack(FORMATS[point.kind], raw)
            )

    def unset(self, model: int, name: str) -> None:
        """Make an unsigned point read "not implemented"."""
        span = self._span(model, MODELS[model].points[name])
        self.words[span] = [0xFFFF] * (span.stop - span.start)

    def set_text(self, model: int, offset: int, text: str) -> None:
        start = self._starts[model] + offset
        self.words[start : start + 16] = struct.unpack(
            ">16H", text.encode("ascii", "replace")[:32].ljust(32, b"\0")
        )
