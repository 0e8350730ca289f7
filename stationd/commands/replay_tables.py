"""The tables that a replay is given, and which flags go to which of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.options import TableOptions
from drivers.files.series import read_power, read_prices
from drivers.files.sessions import RecordedSession, read_sessions
from drivers.series import Series
from stationd.commands.table_flags import table_options

#: These flags speak of one table's columns. The others go to every table.
_OF_ONE_TABLE = ("column", "where", "role", "unit", "stamps", "sheet")
#: The name of each flag's series.
_SERIES = {"prices": "price", "pv": "pv", "load": "load"}


@dataclass
class Tables:
    """`flags` are the table flags, and `own` is `--table KIND.FLAG=VALUE`."""

    paths: Mapping[str, Path]  # by flag: "prices", "pv", "load"
    flags: Mapping[str, object]
    own: Sequence[str]
    warn: Callable[[str], None]
    _read: dict[str, Series] = field(default_factory=dict)

    def sessions(self, paths: Sequence[Path]) -> list[RecordedSession]:
        """Exports overlap, so a session that is in several files counts once."""
        found: dict[tuple[object, ...], RecordedSession] = {}
        for path in paths:
            table = read_sessions(path, self._options("sessions"))
            self._report(path, table.warnings)
            earlier, names = {key[1:] for key in found}, {one.id for one in found.values()}
            for one in table.sessions:
                facts = one.charger, one.connector, one.arrival, one.departure, one.energy_kwh
                if facts not in earlier:
                    name = f"{path.name}:{one.id}" if one.id in names else one.id
                    found[name, *facts] = replace(one, id=name)
        return list(found.values())

    def series(self) -> dict[str, Series]:
        for kind, path in self.paths.items():
            table = (read_prices if kind == "prices" else read_power)(path, self._options(kind))
            self._report(path, table.warnings)
            self._read[kind] = table.series
        return {_SERIES[kind]: series for kind, series in self._read.items()}

    def check_cover(self, start: float, end: float) -> None:
        for kind, series in self._read.items():
            hours = np.isnan(series.means(np.append(np.arange(start, end, 3600), end)))
            if hours.all():
                raise InputError(f"{self.paths[kind]}: has no values in the days to replay; check --start")
            if hours.any():
                instead = "the tariff's fixed price" if kind == "prices" else "0 kW"
                self.warn(f"{self.paths[kind]}: {hours.sum():,} h have no value, and count at {instead}")

    def _report(self, path: Path, warnings: list[str]) -> None:
        for warning in warnings:
            self.warn(f"{path}: {warning}")

    def _options(self, kind: str) -> TableOptions:
        flags = {key: value for key, value in self.flags.items() if value is not None}
        particular = [key for key in flags if key in _OF_ONE_TABLE]
        if particular and len(self.paths) > 1:
            flag = particular[0]
            raise InputError(f"--{flag}: say which file it is for, as in --table prices.{flag}=VALUE")
        if self.paths and kind == "sessions":
            flags = {key: value for key, value in flags.items() if key not in particular}
        lists: dict[str, list[str]] = {}
        for text in self.own:
            name, equals, value = text.partition("=")
            table, _, key = name.replace("-", "_").partition(".")
            if not equals or table not in ("sessions", *self.paths) or key not in TableOptions.model_fields:
                kinds = ", ".join(("sessions", *self.paths))
                raise InputError(f"--table {text!r}: should be FILE.FLAG=VALUE, where FILE is one of {kinds}")
            if table == kind and key in ("where", "role"):
                lists.setdefault(key, []).append(value)
            elif table == kind:
                flags[key] = value
        return table_options(**flags | lists)
