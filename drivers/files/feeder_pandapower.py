"""Networks saved by pandapower's `to_json`, read as plain data: no class that the file names is loaded."""

import math
from typing import Any

from drivers.files.config import parse_json

#: Every other table whose rows can be in service holds an element that the model lacks.
_UNDERSTOOD = {"bus", "line", "load", "sgen", "storage", "shunt", "ext_grid"}
_NAMES = {"trafo": "transformer", "trafo3w": "transformer", "gen": "voltage-controlled generator"}


class _Row(dict[str, Any]):
    def __init__(self, table: str, index: int, cells: dict[str, Any]) -> None:
        super().__init__(cells)
        self.index, self.name = index, f"{table[:40]} {index}"

    def number(self, column: str, default: float | None = None) -> float:
        value = default if self.get(column) is None else self[column]
        if not isinstance(value, int | float) or not abs(value) < 1e300:
            raise ValueError(f"{self.name}: {column} should be a number")
        return float(value)

    def whole(self, column: str) -> int:
        return int(self.number(column))


def _tables(net: dict[str, Any], source: str) -> dict[str, list[_Row]]:
    tables = {}
    for name, frame in net.items():
        if (
            isinstance(frame, dict)
            and frame.get("_class") == "DataFrame"
            and not name.startswith(("res_", "_"))
        ):
            try:
                table = parse_json(frame["_object"], f"{source}: {name[:40]!r}")
                if {"in_service", "closed"} & set(table["columns"]):
                    tables[name] = [
                        _Row(name, int(index), dict(zip(table["columns"], cells, strict=True)))
                        for index, cells in zip(table["index"], table["data"], strict=True)
                    ]
            except (KeyError, TypeError, ValueError, OverflowError):
                raise ValueError(f"the table {name[:40]!r} is not as pandapower writes it") from None
    return tables


class _Reader:
    def __init__(self, tables: dict[str, list[_Row]], frequency_hz: float) -> None:
        self._tables, self._frequency_hz = tables, frequency_hz
        self._known = {bus.index for bus in tables.get("bus", [])}
        self.buses = {bus.index: bus for bus in self.in_service("bus")}
        self.lines: list[dict[str, Any]] = []
        self.shunts: list[dict[str, Any]] = []

    def in_service(self, table: str) -> list[_Row]:
        return [row for row in self._tables.get(table, []) if row.get("in_service")]

    def live(self, row: _Row, column: str = "bus") -> bool:
        if row.whole(column) not in self._known:
            raise ValueError(f"{row.name}: there is no bus {row.whole(column)}")
        return row.whole(column) in self.buses

    def connected(self, table: str) -> list[_Row]:
        return [row for row in self.in_service(table) if self.live(row)]

    def add_lines(self, base_kv: float) -> int:
        """Add the lines, and return how many were left out because they carry no power."""
        switches = self._tables.get("switch", [])
        opened = {
            (s.whole("element"), s.whole("bus")) for s in switches if s.get("et") == "l" and not s["closed"]
        }
        for line in self.in_service("line"):
            columns = ("from_bus", "to_bus")
            ends = [
                line.whole(c)
                for c in columns
                if self.live(line, c) and (line.index, line.whole(c)) not in opened
            ]
            km, parallel = line.number("length_km"), max(line.number("parallel", 1), 1)
            # A cable that is open at one end still draws its charging current from the other.
            kw_per_siemens = 1e3 * base_kv * base_kv * km * parallel / max(len(ends), 1)
            conductance = 1e-6 * line.number("g_us_per_km", 0)
            susceptance = 2e-9 * math.pi * self._frequency_hz * line.number("c_nf_per_km", 0)
            if conductance or susceptance:
                drawn = {"p_kw": kw_per_siemens * conductance, "q_kvar": -kw_per_siemens * susceptance}
                self.shunts += [{"bus": end} | drawn for end in ends]
            if len(ends) == 2:
                rating_a = 10 * line.number("max_i_ka", 0) * line.number("max_loading_percent", 100)
                self.lines.append(
                    {
                        "from": ends[0],
                        "to": ends[1],
                        "r_ohm": line.number("r_ohm_per_km") * km / parallel,
                        "x_ohm": line.number("x_ohm_per_km") * km / parallel,
                        "max_current_a": min(rating_a * line.number("df", 1) * parallel, 1e9) or None,
                    }
                )
        skipped = len(self._tables.get("line", [])) - len(self.lines)
        for switch in switches:
            if (
                switch.get("et") == "b"
                and switch["closed"]
                and self.live(switch)
                and self.live(switch, "element")
            ):
                if switch.number("z_ohm", 0):
                    raise ValueError(f"{switch.name}: a switch with an impedance (z_ohm) is not supported")
                joined = {"from": switch.whole("bus"), "to": switch.whole("element")}
                self.lines.append(joined | {"r_ohm": 0.0, "x_ohm": 0.0})
        return skipped

    def add_shunts(self, base_kv: float) -> None:
        for shunt in self.connected("shunt"):
            if shunt.get("step_dependency_table"):
                raise ValueError(f"{shunt.name}: a shunt with a step table is not supported")
            ratio = base_kv / (shunt.number("vn_kv", 0) or base_kv)
            self.shunts.append(_power(shunt, shunt.number("step", 1) * ratio * ratio))

    def loads(self) -> list[dict[str, Any]]:
        loads = [{"bus": bus, "p_kw": 0.0} for bus in self.buses]  # so that a bus without a line is noticed
        for table, sign in (("load", 1), ("storage", 1), ("sgen", -1)):
            for row in self.connected(table):
                if varying := [column for column in row if str(column).startswith("const_") and row[column]]:
                    raise ValueError(
                        f"{row.name}: a voltage-dependent load ({varying[0]:.40}) is not supported"
                    )
                loads.append(_power(row, sign * row.number("scaling", 1)))
        return loads


def _power(row: _Row, scale: float) -> dict[str, Any]:
    p_mw, q_mvar = row.number("p_mw"), row.number("q_mvar", 0)
    return {"bus": row.whole("bus"), "p_kw": 1e3 * scale * p_mw, "q_kvar": 1e3 * scale * q_mvar}


def parse_pandapower(net: Any, source: str) -> tuple[dict[str, Any], int]:
    """The network in the project's format, and the number of lines left out. Raises ValueError."""
    if not isinstance(net, dict):
        raise ValueError("this pandapower format is too old: save the network with version 2 or later")
    tables = _tables(net, source)
    reader = _Reader(tables, _Row("network", 0, net).number("f_hz", 50))
    for table in sorted(tables.keys() - _UNDERSTOOD):
        for row in reader.in_service(table):
            raise ValueError(
                f"{row.name!r} is a {_NAMES.get(table, 'kind of element')} that is not supported"
            )
    grids = reader.connected("ext_grid")
    if len(grids) != 1:
        raise ValueError(f"a feeder has one ext_grid in service, but this network has {len(grids)}")
    slack = grids[0].whole("bus")
    base_kv = reader.buses[slack].number("vn_kv")
    fed = [bus for bus in reader.buses.values() if bus.index != slack]
    for bus in fed:
        if bus.number("vn_kv") != base_kv:
            raise ValueError(f"{bus.name} is at {bus['vn_kv']} kV, but the feeder is at {base_kv} kV")
    skipped = reader.add_lines(base_kv)
    reader.add_shunts(base_kv)
    network = {
        "base_kv": base_kv,
        "slack_bus": slack,
        "slack_pu": grids[0].number("vm_pu", 1),
        "lines": reader.lines,
        "loads": reader.loads(),
        "shunts": reader.shunts,
    }
    # pandapower fills limits that were never set with 0 and 2.
    if lowest := max((bus.number("min_vm_pu", 0) for bus in fed), default=0):
        network["v_min_pu"] = lowest
    if (highest := min((bus.number("max_vm_pu", 2) for bus in fed), default=2)) < 2:
        network["v_max_pu"] = highest
    return network, skipped
