import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import InputError
from drivers.files.options import TableOptions
from drivers.files.series import parse_power, parse_prices
from tests.drivers.files.samples import utc, workbook

BERLIN = ZoneInfo("Europe/Berlin")
MIDNIGHT = utc("2024-03-13 23:00")


def prices(content, **options):
    return parse_prices(
        content.encode() if isinstance(content, str) else content, "f", TableOptions(**options)
    )


def power(content, **options):
    return parse_power(content.encode(), "f", TableOptions(**options))


def lines(heading, row, *columns):
    return "\n".join([heading, *(row.format(*cells) for cells in zip(*columns, strict=True))]) + "\n"


HOURS, ENDS, UNIX = (0, 1, 2), (1, 2, 3), [int(MIDNIGHT) + 3600 * n for n in range(4)]
PER_MWH, PER_KWH, CENTS = (80.5, -10, 120), (0.0805, -0.01, 0.12), ("8,05", "-1,00", "12,00")

#: Each holds PER_KWH for the first three hours of 14 March 2024 in Berlin.
PRICES = {
    "cents": lines("Zeitstempel;Preis (ct/kWh)", "14.03.2024 0{}:00;{}", HOURS, CENTS),
    "unit in cell": lines("Tijd;Prijs", "14-03-2024 0{}:00;{} ct/kWh", HOURS, CENTS),
    "unit below": lines("Date (GMT+1),Day Ahead\n,Price (EUR/MWh)", "2024-03-14T0{}:00,{}", HOURS, PER_MWH),
    "unit in title": lines("Prices in EUR/MWh\n\nTime,SE3", "2024-03-14 0{}:00,{}", HOURS, PER_MWH),
    "unit column": lines("time,value,unit", "2024-03-14 0{}:00,{},EUR/MWh", HOURS, PER_MWH),
    "currency sign": lines(
        "Time,Rate per kWh", "2024-03-14 0{}:00,{}", HOURS, ("$0.0805", "($0.01)", "$0.12")
    ),
    "pence": lines(
        "Period from,Period to,Import price (p/kWh)",
        "2024-03-14T0{}:00+01,2024-03-14T0{}:00+01,{}",
        HOURS,
        ENDS,
        (8.05, -1, 12),
    ),
    "hour ending": lines(
        "Delivery Date,Hour Ending,Settlement Point Price", "03/14/2024,0{}:00,{}", ENDS, PER_MWH
    ),
    "hour number": lines("Fecha;Hora;Precio €/MWh", "14/03/2024;{};{}", ENDS, PER_MWH),
    "hour from zero": lines("Date,Hour,EUR/MWh", "20240314,{},{}", HOURS, PER_MWH),
    "hour range": lines("Date;Hours;Price EUR/MWh", "14-03-2024;0{} - 0{};{}", HOURS, ENDS, PER_MWH),
    "clock range": lines("Datum;Zeit;EUR/MWh", "14.03.2024;0{}:00-0{}:00;{}", HOURS, ENDS, PER_MWH),
    "short range": lines("Period,EUR/MWh", "2024-03-14 0{}:00 - 0{}:00,{}", HOURS, ENDS, PER_MWH),
    "last minute": lines("Datum;von;bis;ct/kWh", "14.03.2024;0{0}:00;0{0}:59;{1}", HOURS, CENTS),
    "date parts": lines("Year,Month,Day,Hour,Price ($/MWh)", "2024,3,14,{},{}", HOURS, PER_MWH),
    "two clocks": lines(
        "HourDK,HourUTC,PriceArea,SpotPriceEUR",
        "2024-03-14 0{}:00,2024-03-{}:00,DK1,{}",
        HOURS,
        ("13 23", "14 00", "14 01"),
        PER_MWH,
    ),
    "components": lines(
        "Time Stamp,PTID,Marginal Cost Losses ($/MWHr),LBMP ($/MWHr)",
        "03/14/2024 0{}:00,61757,1.5,{}",
        HOURS,
        PER_MWH,
    ),
    "no headings": "".join(f"2024-03-14 0{hour}:00,{price}\n" for hour, price in enumerate(PER_KWH)),
    "json objects": json.dumps([{"start": at, "price": one} for at, one in zip(UNIX, PER_KWH, strict=False)]),
    "json wrapped": json.dumps(
        {
            "data": [
                {
                    "start_timestamp": at * 1000,
                    "end_timestamp": (at + 3600) * 1000,
                    "marketprice": one,
                    "unit": "Eur/MWh",
                }
                for at, one in zip(UNIX, PER_MWH, strict=False)
            ]
        }
    ),
    "json columns": json.dumps({"unix_seconds": UNIX[:3], "price": PER_MWH, "unit": "EUR / MWh"}),
    "json days": json.dumps(
        {
            "today": [
                {"total": PER_KWH[n], "tax": 0.01, "startsAt": f"2024-03-14T0{n}:00+01:00"} for n in (0, 1)
            ],
            "tomorrow": [{"total": 0.12, "tax": 0.01, "startsAt": "2024-03-14T02:00+01:00"}],
        }
    ),
    "workbook": workbook(A=[["Time", "€/MWh"], *([45365 + n / 24, PER_MWH[n]] for n in HOURS)]),
}


@pytest.mark.parametrize("name", PRICES)
def test_prices_in_any_style_read_alike(name):
    table = prices(PRICES[name], timezone="Europe/Berlin")
    assert table.series.edges.tolist() == UNIX
    assert table.series.values == pytest.approx(PER_KWH)
    assert (table.rows, table.skipped) == (3, {})


QUARTERS, KW = ("00", "15", "30"), (4, 8, 2)
#: Each holds KW for the first three quarter-hours of that day.
POWER = {
    "watts": lines(
        "Time,Voltage (V),Reactive power (var),Power (W)", "2024-03-14 00:{},230,5,{}000", QUARTERS, KW
    ),
    "energy": lines("Zeit;Verbrauch [kWh]", "14.03.2024 00:{};{}", QUARTERS, ("1", "2", "0,5")),
    "interval ends": lines("Interval end,Wh", "2024-03-14 00:{},{}", (15, 30, 45), (1000, 2000, 500)),
    "register": lines(
        "Time,Meter reading (kWh)", "2024-03-14 00:{},{}", (*QUARTERS, 45), (7000, 7001, 7003, 7003.5)
    ),
    "phases": lines("time,P L1 (kW),P L2 (kW),P (kW)", "2024-03-14 00:{},1,1,{}", QUARTERS, KW),
    "legend": lines("time,G,P", "20240313:23{},500.5,{}000", QUARTERS, KW)
    + "\nP: PV power (W)\nG: Sun (W/m2)",
    "comment": lines(
        "# time in UTC, local in Europe/Berlin, out in kW\ntime,out", "2024-03-13 23:{},{}", QUARTERS, KW
    ),
    "units row": lines("Date and time,PV\n[dd.MM.yyyy HH:mm],[kW]", "14.03.2024 00:{},{}", QUARTERS, KW),
    "hour and part": lines("Date,Hour Ending,Interval,MW", "2024-03-14,1,{},0.00{}", ENDS, KW)
    + "2024-03-14,1,4,",
    "meter export": lines(
        "Name,A\nAccount,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST",
        "Electric usage,2024-03-14,00:{},00:{},{},kWh,$0.25",
        QUARTERS,
        (14, 29, 44),
        (1, 2, 0.5),
    ),
}


@pytest.mark.parametrize("name", POWER)
def test_power_in_any_style_reads_alike(name):
    series = power(POWER[name], timezone="Europe/Berlin").series
    assert series.edges.tolist() == [MIDNIGHT + 900 * n for n in range(4)]
    assert series.values == pytest.approx(KW)


def wall(at, form="%Y-%m-%d %H:%M"):
    return datetime.fromtimestamp(at, BERLIN).strftime(form)


@given(
    day=st.sampled_from(["2024-03-30 20:00", "2024-10-26 20:00"]),
    step_s=st.sampled_from([900, 1800, 3600]),
    form=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M %Z"]),
    newest_first=st.booleans(),
    heading=st.sampled_from(["start", "end"]),
)
def test_local_times_come_back_through_clock_changes(day, step_s, form, newest_first, heading):
    edges = utc(day) + step_s * np.arange(41)
    rows = [f"{wall(at, form)},{n}" for n, at in enumerate(edges[1:] if heading == "end" else edges[:-1])]
    series = power(
        "\n".join([f"{heading},kW", *rows[:: -1 if newest_first else 1]]), timezone="Europe/Berlin"
    ).series
    assert series.edges.tolist() == edges.tolist()
    assert series.values.tolist() == list(range(40))


@pytest.mark.parametrize(
    ("midnight", "hours"),
    [
        ("2024-03-30 23:00", range(1, 24)),
        ("2024-03-30 23:00", [1, 2, *range(4, 25)]),
        ("2024-10-26 22:00", range(1, 26)),
        ("2024-10-26 22:00", [1, 2, 3, *range(3, 25)]),
    ],
)
def test_numbered_hours_on_days_of_23_and_25(midnight, hours):
    text = lines("Date,Hour,kW", wall(utc(midnight), "%Y-%m-%d") + ",{},{}", hours, range(len(hours)))
    series = power(text, timezone="Europe/Berlin").series
    assert series.edges.tolist() == [utc(midnight) + 3600 * n for n in range(len(hours) + 1)]
    assert series.values.tolist() == list(range(len(hours)))


@pytest.mark.parametrize(
    "labels",
    [[f"H{n + 1}" for n in range(24)], range(1, 49), [f"{n // 4}:{n % 4 * 15:02}" for n in range(96)]],
)
def test_one_row_a_day(labels):
    count = len(labels)
    rows = [
        f"2024-03-{14 + day}," + ",".join(str(day * count + n) for n in range(count)) + ",9" for day in (0, 1)
    ]
    text = "\n".join(["Load in kW", f"Date,{','.join(map(str, labels))},Total", *rows])
    series = power(text, timezone="Europe/Berlin").series
    assert series.edges.tolist() == [MIDNIGHT + n * 86400 / count for n in range(2 * count + 1)]
    assert series.values.tolist() == list(range(2 * count))


def test_a_clock_change_shows_a_missing_or_wrong_zone():
    text = lines("time,kW", "{},{}", [wall(utc("2024-10-26 22:00") + 3600 * n) for n in range(8)], range(8))
    table = power(text)
    assert table.rows == 8
    assert "Europe/Berlin" in table.warnings[0]
    with pytest.raises(InputError, match="--timezone"):
        power(text, timezone="UTC")


def test_gaps_stay_gaps_and_the_step_may_change():
    minutes = [0, 60, 120, 180, 360, 420, 480, 495, 510, 525, 540, 555]
    values = [1, 2, "n/a", 4, 5, 6, 7, 8, 9, 10, 11, 12]
    table = power(lines("time,kW", "{},{}", [int(MIDNIGHT) + 60 * n for n in minutes], values))
    found = [table.series.at(MIDNIGHT + 60 * n) for n in (119, 121, 239, 241, 479, 481, 569, 571)]
    assert found == [2, None, 4, None, 6, 7, 12, None]
    assert table.skipped == {"no value": 1}


def test_a_first_row_without_a_value_is_counted():
    table = power(lines("time,kW", "2024-03-14 0{}:00,{}", HOURS, ("NaN", 1, 2)))
    assert (table.rows, table.skipped) == (2, {"no value": 1})


def test_a_rating_in_a_title_is_not_the_unit():
    with pytest.raises(InputError, match="--unit"):
        power(lines("Rated 10 kW\ntime,power", "2024-03-14 0{}:00,{}", HOURS, (4000, 8000, 2000)))


def test_a_day_that_ends_at_24_is_stamped_by_interval_ends():
    table = power(lines("Datum;Uhrzeit;kW", "14.03.2024;{:02}:00;{}", range(1, 25), range(24)))
    assert table.series.edges[0] == utc("2024-03-14 00:00")
    assert "--stamps" in table.warnings[0]


def test_several_series_ask_for_where():
    rows = [
        f"2024-03-14 0{hour}:00,{node},{hour + n}" for n, node in enumerate(("N", "S")) for hour in range(3)
    ]
    text = "\n".join(["time,node,EUR/MWh", *rows])
    with pytest.raises(InputError, match="--where 'node=N'"):
        prices(text)
    assert prices(text, where="node=S").series.values == pytest.approx([0.001, 0.002, 0.003])


def test_several_value_columns_are_named():
    text = lines("time,Belgium [€/MWh],France [€/MWh]", "2024-03-14 0{}:00Z,1,{}", HOURS, PER_MWH)
    with pytest.raises(InputError, match=r"--column.*Belgium.*France"):
        prices(text)
    assert prices(text, column="france").series.values == pytest.approx(PER_KWH)


def test_a_price_that_may_be_cents_or_per_mwh_is_refused():
    text = lines("time,price", "2024-03-14 0{}:00,{}", HOURS, PER_MWH)
    with pytest.raises(InputError, match="--unit"):
        prices(text)
    assert prices(text, unit="EUR/MWh").series.values == pytest.approx(PER_KWH)


def test_a_register_that_drops_out_leaves_a_gap():
    totals = [0 if n == 20 else 5000 + n for n in range(40)]
    series = power(lines("time,kWh", "{},{}", [int(MIDNIGHT) + 3600 * n for n in range(40)], totals)).series
    assert set(series.values[~np.isnan(series.values)]) == {1}
