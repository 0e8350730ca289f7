"""The parser, against the timing rules of the OpenADR 3.1 User Guide."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.clock import iso
from drivers.openadr import reports
from drivers.openadr.events import Reader
from drivers.openadr.settings import OpenAdrSettings
from drivers.openadr.timeline import in_force
from drivers.openadr.times import duration_s
from tests.drivers.openadr.vtn import check_report, event

T0, HOUR = 1_780_272_000.0, 3600.0
LIMIT = "IMPORT_CAPACITY_LIMIT"


def read(*events, programs=(), now=T0, anchors=None, ven="yard", **settings):
    reader = Reader(OpenAdrSettings(url="https://vtn.example", **settings), ven, "EUR")
    return reader.read(events, programs, now, anchors or {})


def spans(*events, **options):
    """As (start in hours, end in hours, value)."""
    reading = read(*events, **options)
    found = in_force(reading.events, T0, T0 + 48 * HOUR, reading.problems)
    assert not reading.problems
    return sorted(((one.start - T0) / HOUR, (one.end - T0) / HOUR, one.value) for _, one in found)


def limits(*values, **fields):
    return event(**{"start": T0} | fields, intervals=[{LIMIT: value} for value in values])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("PT1H30M", 5400), ("P1DT0.5S", 86400.5), ("P2W", 1209600), ("-PT5M", 300), ("P9999Y", math.inf)],
)
def test_durations(text, seconds):
    assert duration_s(text) == seconds


def test_intervals_follow_each_other_unless_they_say_otherwise():
    raw = limits(1, 2, 3, 4)
    raw["intervals"][1]["intervalPeriod"] = {"duration": "PT2H"}
    raw["intervals"][2]["intervalPeriod"] = {"start": iso(T0 + 5 * HOUR)}
    raw["intervals"][3]["intervalPeriod"] = {"start": "0001-01-01T00:00:00", "duration": None}
    assert spans(raw) == [(0, 1, 1), (1, 3, 2), (5, 6, 3), (6, 7, 4)]


def test_several_values_share_an_interval_and_equal_neighbours_merge():
    assert spans(limits([5, 5, 7], duration="PT3H")) == [(0, 2, 5), (2, 3, 7)]


def test_an_events_duration_repeats_or_cuts_its_intervals():
    assert spans(limits(1, 2) | {"duration": "PT3H30M"}) == [(0, 1, 1), (1, 2, 2), (2, 3, 1), (3, 3.5, 2)]
    assert spans(limits(1, 2) | {"duration": "PT30M"}) == [(0, 0.5, 1)]
    assert spans(limits(1, 2) | {"duration": "PT0S"}) == [(0, 1, 1), (1, 2, 2)]
    assert len(spans(limits(1, 2, start=T0 - 1000 * HOUR) | {"duration": "P9999Y"})) == 48


def test_the_beginning_of_time_is_now_once_and_with_no_duration_a_cancellation():
    assert spans(limits(9, start="0001-01-01", duration="P9999Y")) == [(0, math.inf, 9)]
    assert spans(limits(9, start="0001-01-01", duration="PT0S"), version="3.0") == []
    raw = limits(9, start="0001-01-01T00:00:00Z", modificationDateTime="2026-06-01T07:00:00")
    assert spans(raw, now=T0 + 600, anchors=read(raw).anchors) == [(0, 1, 9)]
    assert spans(raw | {"modificationDateTime": iso(T0 - HOUR / 2)}) == [(-0.5, 0.5, 9)]


def test_in_3_0_no_duration_is_no_end():
    assert spans(limits(9, duration="PT0S"), version="3.0") == [(0, math.inf, 9)]


def test_a_random_start_is_steady_for_a_ven_and_differs_between_them():
    raw = limits(1, 2, start=T0 + HOUR, period={"randomizeStart": "PT15M"})
    found = [spans(raw, ven=f"ven{number}") for number in range(40)]
    starts = [first[0] for first, _ in found]
    assert 0.75 <= min(starts) < 0.9 and 1.1 < max(starts) <= 1.25
    assert all(first[1] == second[0] for first, second in found)
    assert spans(raw, ven="ven0", now=T0 + 99) == found[0]


def test_units_come_from_the_event_or_else_its_program():
    program = {"id": "p1", "payloadDescriptors": [{"payloadType": LIMIT, "units": "W"}]}
    own = {"payloadDescriptors": [{"payloadType": LIMIT, "units": "KWH"}]}
    assert spans(limits(4000), programs=[program]) == [(0, 1, 4)]
    assert spans(limits(4, duration="PT15M", **own), programs=[program]) == [(0, 0.25, 16)]
    prices = {"payloadDescriptors": [{"payloadType": "PRICE", "units": "MWH", "currency": "EUR"}]}
    assert spans(event("e", T0, intervals=[{"PRICE": -50, "GHG": 3}], **prices)) == [(0, 1, -0.05)]


def test_the_lower_priority_number_wins_within_a_program():
    usual = limits(10, duration="PT3H")
    urgent = limits(50, name="e2", start=T0 + HOUR, priority=0)
    assert spans(usual, urgent) == [(0, 1, 10), (1, 2, 50), (2, 3, 10)]
    assert spans(usual, urgent | {"programID": "p2"}) == [(0, 3, 10), (1, 2, 50)]


@pytest.mark.parametrize(
    ("targets", "ours", "taken"),
    [
        (["north"], ["north"], True),
        (["south"], ["north"], False),
        (["yard"], ["north"], True),
        ([{"type": "GROUP", "values": ["north"]}], ["north"], True),
        ([{"type": "GROUP", "values": ["south"]}], ["north"], False),
        ([{"type": "GROUP", "values": ["south"]}], [], True),
        ([{"type": "VEN_NAME", "values": ["other"]}], [], False),
        (None, ["north"], True),
    ],
)
def test_both_shapes_of_targets(targets, ours, taken):
    assert bool(spans(limits(1) | {"targets": targets}, targets=ours)) == taken


def test_programs_are_chosen_by_name_or_id():
    known, other = [{"id": "p1", "programName": "Flex"}], limits(2, name="e2", programID="p2")
    reader = Reader(OpenAdrSettings(url="https://vtn.example", programs=["Flex"]), "yard", None)
    assert [one.id for one in reader.read([limits(1), other], known, T0, {}).events] == ["e1"]
    with pytest.raises(ValueError, match="none of the site file's programs"):
        reader.read([limits(1)], [], T0, {})


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (limits(-1), "cannot be negative"),
        (limits("5"), "no number"),
        (limits(True), "no number"),
        (limits(math.nan), "no number"),
        (limits(10**400), "too large"),
        (limits([]), "do not fit"),
        (limits(1, duration="1 hour"), "ISO 8601"),
        (limits(1, start="tomorrow"), "RFC 3339"),
        (limits(1, duration=None), "no duration"),
        (limits(1) | {"intervalPeriod": None}, "no start"),
        (limits(1, payloadDescriptors=[{"payloadType": LIMIT, "units": "AMPS"}]), "'AMPS' is not supported"),
        (event("e1", T0, intervals=[{"SIMPLE": 4}]), "0, 1, 2 or 3"),
        (
            event(
                "e1",
                T0,
                intervals=[{"PRICE": 1}],
                payloadDescriptors=[{"payloadType": "PRICE", "currency": "USD"}],
            ),
            "USD",
        ),
        (limits(1, 2, duration="PT1S") | {"duration": "P9999Y"}, "repeats into"),
        (limits(*range(2001)), "at most 2000"),
        ("text", "dictionary"),
    ],
)
def test_one_bad_event_costs_only_itself(bad, cause):
    reading = read(bad, limits(7, name="good"))
    found = in_force(reading.events, T0, T0 + 48 * HOUR, reading.problems)
    assert [(one.id, span.value) for one, span in found] == [("good", 7)]
    assert cause in "".join(reading.problems.values())


ODD = st.sampled_from(
    [None, 0, -1, 1e308, "", "P9999Y", "PT0S", "0001-01-01", "9999-12-31T23:59:59Z", [], {}, [{}]]
)


@given(
    st.lists(
        st.tuples(
            st.integers(0, 3), st.sampled_from(["start", "duration", "randomizeStart", "priority", "id"]), ODD
        ),
        max_size=4,
    )
)
def test_odd_fields_never_raise(changes):
    raw = limits(1, [2, 3], reportDescriptors=[{"payloadType": "USAGE"}])
    places = [raw, raw["intervalPeriod"], *(one.setdefault("intervalPeriod", {}) for one in raw["intervals"])]
    for place, key, value in changes:
        places[place][key] = value
    reading = read(raw)
    assert all(span.start < span.end for _, span in in_force(reading.events, T0, T0 + HOUR, reading.problems))
    for one in reading.events:
        reports.latest_due(one, one.requests[0], T0 + 5 * HOUR)


@pytest.mark.parametrize(
    ("asked", "due_by_hour"),
    [
        ({}, [None] * 6 + [[0, 1, 2, 3, 4, 5]]),
        ({"historical": False}, [[0, 1, 2, 3, 4, 5]] * 7),
        (
            {"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 3},
            [None, None, [0, 1], [0, 1], [2, 3], [2, 3], [4, 5]],
        ),
        ({"numIntervals": 1, "repeat": -1}, [None, [0], [1], [2], [3], [4], [5]]),
    ],
)
def test_when_reports_are_due(asked, due_by_hour):
    (found,) = read(limits(*range(6), reportDescriptors=[{"payloadType": "USAGE"} | asked])).events
    due = (reports.latest_due(found, found.requests[0], T0 + hour * HOUR) for hour in range(7))
    assert [windows and [one.id for one in windows] for windows in due] == due_by_hour


@pytest.mark.parametrize("version", ["3.0", "3.1"])
def test_a_report_only_event_gets_a_report_in_its_unit(version):
    asked = {"payloadType": "USAGE", "units": "WH", "repeat": -1}
    (found,) = read(event("e", T0, "PT15M", reportDescriptors=[asked])).events
    windows = reports.latest_due(found, found.requests[0], T0 + HOUR + 5)
    body = reports.report_body(
        found, found.requests[0], windows, lambda *_: (8.0, "ESTIMATED"), "yard", version
    )
    check_report(body, version)
    (interval,) = body["resources"][0]["intervals"]
    assert interval["intervalPeriod"] == {"start": "2026-06-01T00:45:00Z", "duration": "PT900S"}
    assert [one["values"] for one in interval["payloads"]] == [[2000], ["ESTIMATED"]]
