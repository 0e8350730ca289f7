import gzip
from datetime import date, datetime, time, timedelta

import pytest

from drivers.errors import InputError
from drivers.files.options import TableOptions
from drivers.files.sessions import read_sessions
from tests.drivers.files.samples import utc, workbook


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "sessions.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sessions(path, TableOptions(**options))

    return read


#: Each holds one session on charger A1: 12.5 kWh from 22:30 to 01:00 Berlin time, from 14 March 2024.
EXPORTS = {
    "german": "Ladevorgang;Ladepunkt;Startzeit;Endzeit;Lademenge (kWh);Kosten (€)\n"
    "7;A1;14.03.2024 22:30 Uhr;15.03.2024 01:00 Uhr;12,5;4,99",
    "french": "Borne;Début de session;Fin de session;Énergie consommée (Wh)\n"
    "A1;14 mars 2024 22h30;15 mars 2024 01h00;12 500",
    "spanish": "Cargador,Fecha inicio,Hora inicio,Fecha fin,Hora fin,Energía\n"
    'A1,14/03/2024,22:30,15/03/2024,1:00,"12,5 kWh"',
    "dutch": "Laadpaal\tStarttijd\tEindtijd\tVerbruik kWh\nA1\t14-03-24 22:30\t15-03-24 01:00\t12,50",
    "american": "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,"
    "Transaction Date (Pacific Time),Total Duration (hh:mm:ss),Energy (kWh),GHG Savings (kg),Port Type,Fee\n"
    "A1,3/14/2024 2:30 PM,PDT,3/14/2024 5:00 PM,PDT,3/14/2024 17:03,2:30:00,12.5,5.2,Level 2,0",
    "month names": "Charger,Plugged in,Unplugged,kWh\n"
    'A1,"Thu, Mar 14, 2024 10:30 pm",15-Mar-2024 1:00 a.m.,12.5',
    "one date": "Date,From,To,Charge point,Energy [kWh]\n2024-03-14,22:30,01:00,A1,12.5",
    "range": "Charger,Period,kWh\nA1,14.03.2024 22:30 - 15.03.2024 01:00,12.5",
    "duration": "EVSE ID,Start,Charging time,Total duration,kWh\nA1,2024-03-14 22:30,1:10:00,2:30:00,12.5",
    "duration in words": "Wallbox;Beginn;Dauer;Energie\nA1;14.03.2024 22:30;2 Std. 30 Min.;12500 Wh",
    "duration in minutes": "Charger,Started,Duration (min),kWh\nA1,2024-03-14 22:30,150,12.5",
    "duration in hours": "CP,Start,Connected time (h),kWh\nA1,2024-03-14 22:30,2.5,12.5",
    "unix": "chargerId,startTs,stopTs,energyWh\nA1,1710451800,1710460800,12500",
    "milliseconds": "chargerId,startedAt,endedAt,energyKwh\nA1,1710451800000,1710460800000,12.5",
    "serial dates": "Charger;Start;End;kWh\nA1;45365,9375;45366,0416667;12,5",
    "meter readings": "transaction_id,charge_box_id,start_timestamp,start_value,stop_timestamp,stop_value\n"
    "1,A1,2024-03-14T21:30:00Z,1000200,2024-03-15T00:00:00Z,1012700",
    "done before unplugging": "stationID,connectionTime,doneChargingTime,disconnectTime,kWhDelivered\n"
    'A1,"Thu, 14 Mar 2024 21:30:00 GMT","Thu, 14 Mar 2024 23:00:00 GMT","Fri, 15 Mar 2024 00:00:00 GMT",12.5',
    "utc heading": "ChargePoint,UTCTransactionStart,UTCTransactionStop,ConnectedTime,TotalEnergy,MaxPower\n"
    "A1,2024-03-14 21:30:00,2024-03-15 00:00:00,2.5,12.5,11",
    "split capitals": "Station Id,Arrival,Departure,Energy (K Wh)\nA1,2024-03-14 22:30,2024-03-15 01:00,12.5",
    "units below": "Charger,Start,End,Energy\n,,,Wh\nA1,2024-03-14 22:30,2024-03-15 01:00,12500",
    "titles and totals": "Report;March\nAccount;1234\nCreated;2024-04-01\n\nCharger;Start;End;kWh\n"
    "A1;2024-03-14 22:30;2024-03-15 01:00;12,5\nTotal;;;12,5\n\nPage 1 of 1",
    "json": '{"sessions": [{"charger": {"id": "A1"}, "start": "2024-03-14T22:30+01:00",'
    ' "end": "2024-03-15T01:00+01:00", "energy_kwh": 12.5}]}',
    "workbook": workbook(
        Notes=[["Exported by the back office"]],
        Data=[
            ["Sessions"],
            ["Charger", "Date", "Start time", "Duration", "Energy (kWh)"],
            ["A1", date(2024, 3, 14), time(22, 30), timedelta(hours=2.5), 12.5],
        ],
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_in_any_style_read_alike(read, name):
    table = read(EXPORTS[name], timezone="Europe/Berlin")
    (session,) = table.sessions
    assert (session.charger, session.energy_kwh) == ("A1", pytest.approx(12.5))
    assert (session.arrival, session.departure) == (utc("2024-03-14 21:30"), utc("2024-03-15 00:00"))
    assert not table.skipped


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_line_ends_and_gzip(read, encoding, line_end):
    text = EXPORTS["german"].replace("A1", "Süd").replace("\n", line_end)
    assert read(gzip.compress(text.encode(encoding))).sessions[0].charger == "Süd"


def test_another_code_page_is_flagged_and_can_be_named(read):
    data = EXPORTS["german"].replace("A1", "Łódź").encode("cp1250")
    assert "--encoding" in read(data).warnings[0]
    assert read(data, encoding="cp1250").sessions[0].charger == "Łódź"


def test_a_stray_byte_and_padding_zeros(read):
    data = EXPORTS["german"].encode("utf-8-sig").replace(b"A1", b"S\xfcd\0\0")
    assert read(data).sessions[0].charger == "Süd"


def test_optional_columns(read):
    table = read(
        "Session,Site,Station ID,Port,RFID,Arrival,Departure,Energy (kWh),Requested kWh,Planned departure,"
        "Max power (W),Start SoC,End SoC,claimed\n"
        "s2,Depot,B,2,04A1B2,2024-03-14 09:00,2024-03-14 12:00,9,9,2024-03-14 12:00,7400,10%,30%,False\n"
        "s1,Depot,A,1,04FFEE,2024-03-14 08:00,2024-03-14 12:00,10,20,2024-03-14 17:00,11000,20%,45%,True\n"
    )
    first, second = table.sessions
    assert (first.id, first.charger, first.connector, first.driver) == ("s1", "A", "1", "04FFEE")
    assert (first.stated_kwh, first.stated_departure) == (20, utc("2024-03-14 17:00"))
    assert (first.max_kw, first.start_soc, first.end_soc) == (11, 0.2, 0.45)
    assert (second.stated_kwh, second.stated_departure) == (None, None)
    assert "04FFEE" not in repr(table)


def test_skipped_rows_are_counted_by_reason(read):
    good = "".join(f"{n},2024-03-14 08:00,2024-03-14 09:00,5\n" for n in range(10, 40))
    table = read(
        "id,start,end,kWh\n1,2024-03-14 08:00,,5\n2,2024-03-14 08:00,2024-03-14 07:00,5\n"
        "3,2024-03-14 08:00,2024-03-14 09:00,-5\n4,2024-03-14 08:00,2024-03-14 09:00,five\n"
        "5,2024-02-30 08:00,2024-03-14 09:00,5\n6,2024-03-14 08:00,2024-03-14 09:00,5,5\n"
        f"{good}10,2024-03-14 08:00,2024-03-14 09:00,5\n11,2024-03-15 08:00,2024-03-15 08:00,0\n"
    )
    reasons = "no end,ends before it starts,negative energy,unreadable energy,unreadable start"
    assert table.skipped == dict.fromkeys([*reasons.split(","), "more cells than headings", "repeated"], 1)
    assert len({one.id for one in table.sessions}) == len(table.sessions) == 31
    assert all(one.departure > one.arrival for one in table.sessions)
    assert "no end: 1 skipped, first at line 2" in table.warnings


def test_stays_across_clock_changes(read):
    text = "start,end,kWh\n2024-03-31 01:30,2024-03-31 03:30,5\n2024-10-27 02:40,2024-10-27 02:10,5\n"
    sessions = read(text, timezone="Europe/Berlin").sessions
    assert [one.departure - one.arrival for one in sessions] == [3600, 1800]


def test_dates_swapped_by_a_spreadsheet_are_put_back(read):
    text = "start,end,kWh\n" + "".join(f"2024-0{n}-03 22:00,2024-0{n + 1}-03 06:00,5\n" for n in (1, 2, 4))
    table = read(text)
    assert [one.arrival for one in table.sessions] == [utc(f"2024-03-0{n} 22:00") for n in (1, 2, 4)]
    assert "swapped" in table.warnings[0]
    assert read(text, date_order="ymd").sessions[0].arrival == utc("2024-01-03 22:00")


@pytest.mark.parametrize(
    ("text", "message", "flags"),
    [
        (
            "start,end,kWh\n01/02/2024 08:00,01/02/2024 09:00,1.5",
            "line 2.*--date-order",
            {"date_order": "dmy"},
        ),
        ("start;end;kWh\n1.2.2024 08:00;1.2.2024 09:00;1.500", "line 2.*--decimal", {"decimal": "point"}),
        ("start,duration,kWh\n2024-02-01 08:00,60,1.5", "--role hours", {"role": "minutes=duration"}),
        ("start,end,x\n2024-02-01 08:00,2024-02-01 09:00,1.5", "--column", {"column": "x"}),
        (
            "a,b,c,kWh\n2024-02-01 08:00,2024-02-01 08:30,2024-02-01 09:00,1.5",
            "--role end",
            {"role": {"start": "a", "end": "c"}},
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, text, message, flags):
    with pytest.raises(InputError, match=f"sessions.csv: .*{message}"):
        read(text)
    (one,) = read(text, **flags).sessions
    assert (one.arrival, one.departure, one.energy_kwh) == (
        utc("2024-02-01 08:00"),
        utc("2024-02-01 09:00"),
        1.5,
    )


def test_numbers_in_a_workbook_are_never_ambiguous(read):
    start, end = datetime.fromisoformat("2024-02-01 08:00"), datetime.fromisoformat("2024-02-01 09:00")
    table = read(
        workbook(A=[["start", "end", "kWh"], [start, end, 1.234], [end, start + timedelta(1), "2,5"]])
    )
    assert [one.energy_kwh for one in table.sessions] == [1.234, 2.5]
