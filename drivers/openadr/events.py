"""Reads a server's events into values on a timeline, in kW and per kWh. No I/O."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from pydantic import ValidationError

from drivers.openadr.objects import Descriptor, Heading, Period, Program, ReportRequest, Values, WireEvent
from drivers.openadr.settings import OpenAdrSettings
from drivers.openadr.times import stamp_utc

MAX_VALUES = 5000
_LARGEST = 1e6
_KW = {"KW": 1.0, "W": 1e-3, "MW": 1e3}
_KWH = {"KWH": 1.0, "WH": 1e-3, "MWH": 1e3}


class Signal(StrEnum):
    IMPORT_LIMIT = "IMPORT_CAPACITY_LIMIT"
    EXPORT_LIMIT = "EXPORT_CAPACITY_LIMIT"
    SIMPLE = "SIMPLE"
    PRICE = "PRICE"
    EXPORT_PRICE = "EXPORT_PRICE"
    SETPOINT = "DISPATCH_SETPOINT"
    RELATIVE_SETPOINT = "DISPATCH_SETPOINT_RELATIVE"


PRICES = (Signal.PRICE, Signal.EXPORT_PRICE)
_SIGNALS = {signal.value: signal for signal in Signal}


class Window(NamedTuple):
    id: int
    start: float
    end: float


class Span(NamedTuple):
    signal: Signal
    start: float
    end: float
    value: float


@dataclass(frozen=True)
class Event:
    id: str
    program: str
    priority: float  # lower wins
    #: One cycle. It is repeated, or cut short, to last until `end`.
    windows: tuple[Window, ...]
    spans: tuple[Span, ...]
    end: float
    requests: tuple[ReportRequest, ...]

    @cached_property
    def cycle_s(self) -> float:
        return max(window.end for window in self.windows) - min(window.start for window in self.windows)

    def spans_within(self, since: float, until: float) -> list[Span]:
        """Raises ValueError if they are too many."""
        if not self.spans:
            return []
        first, cycle_s, shifts = min(window.start for window in self.windows), self.cycle_s, [0.0]
        if first + cycle_s < self.end:
            turns = range(
                max(0, int((since - first) // cycle_s)), int((min(until, self.end) - first) // cycle_s) + 1
            )
            if len(turns) * len(self.spans) > MAX_VALUES:
                raise ValueError(f"it repeats into more than {MAX_VALUES} values")
            shifts = [turn * cycle_s for turn in turns]
        moved = (
            span._replace(start=span.start + shift, end=min(span.end + shift, self.end))
            for shift in shifts
            for span in self.spans
        )
        return [span for span in moved if max(span.start, since) < span.end and span.start < until]


@dataclass
class Reading:
    events: list[Event] = field(default_factory=list)
    #: By event id: why it could not be read.
    problems: dict[str, str] = field(default_factory=dict)
    #: What "now" was taken to mean, for each version of an event that starts then.
    anchors: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Reader:
    settings: OpenAdrSettings
    ven_name: str
    currency: str | None

    def read(
        self,
        raw_events: Sequence[object],
        raw_programs: Sequence[object],
        now: float,
        anchors: Mapping[str, float],
    ) -> Reading:
        """Read the events. A bad one does not affect the others.

        Raises ValueError if a program of the settings is unknown.
        """
        programs, reading = dict(_programs(raw_programs)), Reading()
        wanted = self._wanted_programs(programs, raw_events)
        for number, raw in enumerate(raw_events, 1):
            name = f"number {number}"
            try:
                name = str(raw.get("id", name))[:128] if isinstance(raw, dict) else name
                heading = Heading.model_validate(raw)
                if (wanted is None or heading.program_id in wanted) and self._is_addressed(heading.targets):
                    wire = WireEvent.model_validate(raw)
                    anchor = _anchor(wire, now, anchors, reading.anchors)
                    reading.events.append(self._event(wire, programs.get(wire.program_id), anchor))
            except ValidationError as error:
                first = error.errors()[0]
                reading.problems[name] = f"{'.'.join(map(str, first['loc'])) or 'event'}: {first['msg']}"
            except (ValueError, OverflowError) as error:
                reading.problems[name] = str(error)
        return reading

    def _wanted_programs(
        self, programs: Mapping[str, Program], raw_events: Sequence[object]
    ) -> set[str] | None:
        if not (names := set(self.settings.programs)):
            return None
        in_use = {str(raw.get("programID")) for raw in raw_events if isinstance(raw, dict)}
        if names.isdisjoint({*programs, *(one.program_name for one in programs.values()), *in_use}):
            raise ValueError("the server shows none of the site file's programs")
        return names | {key for key, one in programs.items() if one.program_name in names}

    def _is_addressed(self, targets: Sequence[str | Values]) -> bool:
        """Whether these targets include us.

        If we have none of our own, only another VEN's name excludes us.
        """
        if not self.settings.targets:
            targets = [one for one in targets if isinstance(one, Values) and one.type == "VEN_NAME"]
        named = {str(name) for one in targets for name in (one.values if isinstance(one, Values) else [one])}
        return not named or not named.isdisjoint({self.ven_name, *self.settings.targets})

    def _event(self, wire: WireEvent, program: Program | None, anchor: float) -> Event:
        inherited = program.payload_descriptors if program else []
        descriptors = {one.payload_type: one for one in (*inherited, *wire.payload_descriptors)}
        windows = list(self._windows(wire, anchor))
        spans: dict[Signal, list[Span]] = {signal: [] for signal in Signal}
        if sum(len(payload.values) for one in wire.intervals for payload in one.payloads) > MAX_VALUES:
            raise ValueError(f"it has more than {MAX_VALUES} values")
        for interval, window in zip(wire.intervals, windows, strict=False):
            for payload in interval.payloads if window.start < window.end else ():
                if signal := _SIGNALS.get(payload.type):
                    for span in self._spans(signal, payload, window, descriptors.get(payload.type)):
                        _append(spans[signal], span)
        windows = [window for window in windows if window.start < window.end]
        end = max((window.end for window in windows), default=-math.inf)
        if windows and (wire.duration or not wire.intervals):
            end = min(window.start for window in windows) + (wire.duration or math.inf)
        return Event(
            wire.id,
            wire.program_id,
            math.inf if wire.priority is None else wire.priority,
            tuple(windows),
            tuple(span for found in spans.values() for span in found),
            end,
            tuple(one for one in wire.report_descriptors if self._is_addressed(one.targets)),
        )

    def _windows(self, wire: WireEvent, anchor: float) -> Iterator[Window]:
        """The event's intervals. An event that has none only asks for reports, on intervals of its period."""
        default = wire.interval_period or Period()
        periods = [(one.id, one.interval_period) for one in wire.intervals] or [(0, default)]
        cancelled = "start" in default.model_fields_set and default.start is None and default.duration == 0
        if cancelled or not (wire.intervals or default.duration):
            return
        digest = hashlib.sha256(f"{self.ven_name} {wire.id}".encode(errors="replace")).digest()
        draw, spread_s = int.from_bytes(digest[:4]) / 2**31 - 1, default.randomize_start or 0.0
        following = anchor if default.start is None else default.start
        if not {"start"} & (default.model_fields_set | periods[0][1].model_fields_set):
            raise ValueError("intervalPeriod: there is no start")
        for index, (number, period) in enumerate(periods):
            start = following if period.start is None else period.start
            length_s = default.duration if period.duration is None else period.duration
            spread_s = period.randomize_start or spread_s
            if spread_s > 86_400:
                raise ValueError("randomizeStart: is longer than a day")
            dated = (period.start or default.start) is not None
            if not length_s and dated and self.settings.version == "3.0" and index == len(periods) - 1:
                length_s = math.inf  # 3.0 lets no duration mean no end
            if length_s is None:
                raise ValueError(f"intervals.{index}: there is no duration")
            if 0 < length_s < 1:
                raise ValueError(f"intervals.{index}: is shorter than a second")
            following, shift_s = start + length_s, round(draw * spread_s)
            yield Window(number, start + shift_s, following + shift_s)

    def _spans(
        self, signal: Signal, payload: Values, window: Window, descriptor: Descriptor | None
    ) -> Iterator[Span]:
        """An interval's values on the timeline. Several values divide the interval equally."""
        count, length_s = len(payload.values), window.end - window.start
        if count == 0 or (count > 1 and length_s == math.inf):
            raise ValueError(f"{signal}: its values do not fit its interval")
        factor = self._factor(signal, descriptor, length_s / count / 3600)
        edges = [window.start, *(window.start + length_s * (step + 1) / count for step in range(count))]
        for index, value in enumerate(payload.values):
            if type(value) not in (int, float) or not abs(value * factor) <= _LARGEST:
                raise ValueError(f"{signal}: a value is no number, or is out of range")
            if signal is Signal.SIMPLE and value not in (0, 1, 2, 3):
                raise ValueError("SIMPLE: a level is 0, 1, 2 or 3")
            if signal in (Signal.IMPORT_LIMIT, Signal.EXPORT_LIMIT) and value < 0:
                raise ValueError(f"{signal}: a limit cannot be negative")
            yield Span(signal, edges[index], edges[index + 1], float(value * factor))

    def _factor(self, signal: Signal, descriptor: Descriptor | None, hours: float) -> float:
        if signal is Signal.SIMPLE:
            return 1.0
        named, currency = (descriptor.units, descriptor.currency) if descriptor else (None, None)
        units = (named or ("KWH" if signal in PRICES else "KW")).upper()
        if signal in PRICES and units in _KWH:
            if self.currency and currency and currency.upper() != self.currency.upper():
                raise ValueError(f"{signal}: it is in {currency!r}, and the tariff in {self.currency!r}")
            return 1 / _KWH[units]
        if signal not in PRICES and units in _KW:
            return _KW[units]
        if signal not in PRICES and units in _KWH and hours < math.inf:
            return _KWH[units] / hours
        raise ValueError(f"{signal}: the unit {units!r} is not supported")


def _programs(raw_programs: Sequence[object]) -> Iterator[tuple[str, Program]]:
    for raw in raw_programs:
        try:
            program = Program.model_validate(raw)
        except ValidationError:
            continue
        yield program.id, program


def _anchor(wire: WireEvent, now: float, before: Mapping[str, float], found: dict[str, float]) -> float:
    """The start of an event that names none.

    That is when the server last changed the event, or else when we first saw this version of it.
    """
    periods = [wire.interval_period or Period(), *(one.interval_period for one in wire.intervals[:1])]
    if any(period.start is not None for period in periods):
        return now
    stamp = wire.modification_date_time or wire.created_date_time
    key = f"{wire.id} {str(stamp)[:40]}"
    found[key] = before.get(key, min(now, stamp_utc(stamp) or now))
    return found[key]


def _append(spans: list[Span], span: Span) -> None:
    if spans and (spans[-1].end, spans[-1].value) == (span.start, span.value):
        span = span._replace(start=spans.pop().start)
    spans.append(span)
