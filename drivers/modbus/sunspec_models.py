"""The SunSpec points that we use, under the specification's names. Offsets count from the model's id."""

from typing import NamedTuple

from drivers.modbus.registers import NumberType


class Point(NamedTuple):
    offset: int
    type: NumberType = "uint16"
    scale_factor: int | None = None


def _phases(name: str, offset: int, kind: NumberType, scale_factor: int | None = None) -> dict[str, Point]:
    words = 2 if kind == "float32" else 1
    return {name + phase: Point(offset + words * n, kind, scale_factor) for n, phase in enumerate("ABC")}


_METER = {
    **_phases("Aph", 3, "int16", 6),
    **_phases("PhVph", 8, "int16", 15),
    "W": Point(18, "int16", 22),
    **_phases("Wph", 19, "int16", 22),
    "TotWhExp": Point(38, "uint32", 54),
    "TotWhImp": Point(46, "uint32", 54),
}
_FLOAT_METER = {
    **_phases("Aph", 4, "float32"),
    **_phases("PhVph", 12, "float32"),
    "W": Point(28, "float32"),
    **_phases("Wph", 30, "float32"),
    "TotWhExp": Point(60, "float32"),
    "TotWhImp": Point(68, "float32"),
}

#: Each in order of preference.
METERS = (203, 204, 213, 214, 202, 212, 201, 211)
INVERTERS = (701, 103, 113, 102, 112, 101, 111)
#: Model 160 repeats a block for each DC input.
FIRST_MODULE, MODULE_LENGTH, MODULE_NAME, MODULE_POWER, MODULE_POWER_FACTOR = 10, 20, 1, 11, 4

MODELS: dict[int, dict[str, Point]] = {
    **{model: {"W": Point(14, "int16", 15), "St": Point(38)} for model in (101, 102, 103)},
    **{model: {"W": Point(22, "float32"), "St": Point(48)} for model in (111, 112, 113)},
    120: {"WRtg": Point(3, "uint16", 4)},
    121: {"WMax": Point(2, "uint16", 22)},
    123: {
        "WMaxLimPct": Point(5, "uint16", 23),
        "WMaxLimPct_WinTms": Point(6),
        "WMaxLimPct_RvrtTms": Point(7),
        "WMaxLimPct_RmpTms": Point(8),
        "WMaxLim_Ena": Point(9),
    },
    124: {
        "WChaMax": Point(2, "uint16", 18),
        "StorCtl_Mod": Point(5),
        "ChaState": Point(8, "uint16", 22),
        "OutWRte": Point(12, "int16", 25),
        "InWRte": Point(13, "int16", 25),
        "InOutWRte_RvrtTms": Point(15),
        "ChaGriSet": Point(17),
    },
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    701: {"InvSt": Point(4), "W": Point(10, "int16", 116)},
    702: {"WMaxRtg": Point(2, "uint16", 45), "WMax": Point(26, "uint16", 45)},
    704: {
        "WMaxLimPctEna": Point(14),
        "WMaxLimPct": Point(15, "uint16", 54),
        "WMaxLimPctRvrt": Point(16, "uint16", 54),
        "WMaxLimPctEnaRvrt": Point(17),
        "WMaxLimPctRvrtTms": Point(18, "uint32"),
        "WSetEna": Point(22),
        "WSetMod": Point(23),
        "WSet": Point(24, "int32", 55),
        "WSetRvrt": Point(26, "int32", 55),
        "WSetPct": Point(28, "int16", 56),
        "WSetPctRvrt": Point(29, "int16", 56),
        "WSetEnaRvrt": Point(30),
        "WSetRvrtTms": Point(31, "uint32"),
    },
    713: {"SoC": Point(4, "uint16", 8)},
    802: {"SoC": Point(11, "uint16", 56), "W": Point(47, "int16", 63)},
}
