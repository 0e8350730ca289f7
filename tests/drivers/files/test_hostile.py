"""Damaged and oversized input ends in an InputError, never in a crash."""

import contextlib
import gzip
import io
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.errors import InputError
from drivers.files.options import TableOptions
from drivers.files.series import parse_power, parse_prices
from drivers.files.sessions import read_sessions
from drivers.files.text import MAX_BYTES, read_text
from tests.drivers.files.samples import workbook
from tests.drivers.files.test_series import POWER, PRICES
from tests.drivers.files.test_sessions import EXPORTS

TABLE = b"time,kW\n2024-03-14 00:00,1\n2024-03-14 01:00,2\n"


def zipped(members):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return saved.getvalue()


CASES = {
    "no rows": lambda: b"",
    "not a text file": lambda: bytes(range(256)),
    "damaged or cut short": lambda: gzip.compress(TABLE)[:-12],
    "zip or xlsx file is damaged": lambda: workbook(A=[[1]])[:-40],
    "old or password-protected": lambda: b"\xd0\xcf\x11\xe0" + bytes(50),
    "web page": lambda: b"<!DOCTYPE html><p>Sign in",
    "larger than the limit": lambda: gzip.compress(bytes(1_000_000)) * 1000,
    "unpacked: larger than": lambda: zipped({"[Content_Types].xml": bytes(MAX_BYTES + 1)}),
    "XML entities": lambda: zipped({"[Content_Types].xml": '<!DOCTYPE a [<!ENTITY b "c">]><a/>'}),
    "archive of 2 files": lambda: zipped({"a.csv": TABLE, "b.csv": TABLE}),
    "limit of 2,000 columns": lambda: b"a," * 5000,
    "limit of 1,100,000 rows": lambda: b"\n" * 2_000_000,
    "nested deeper": lambda: b"[" * 100_000,
    "line 2: a quote opens": lambda: b'time,kW\n2024-03-14 00:00,"1\n2024-03-14 01:00,2\n',
    "line 2: more cells than headings": lambda: b"time,kW\n2024-03-14 00:00,1,5\n2024-03-14 01:00,2,5\n",
}


@pytest.mark.parametrize("message", CASES)
def test_refusals_name_the_cause(message):
    with pytest.raises(InputError, match=f"^feed.*{message}"):
        parse_power(CASES[message](), "feed", TableOptions())


def test_a_zip_of_one_table_is_unpacked():
    assert parse_power(zipped({"a.csv": TABLE}), "feed", TableOptions()).rows == 2


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "big").write_text("x" * 2000)
    for name, message in (("absent", "No such file"), (".", "directory"), ("big", "limit")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, max_bytes=1000)


TEXTS = [text for text in (*PRICES.values(), *POWER.values(), *EXPORTS.values()) if isinstance(text, str)]
SPLICES = [
    *',;\t\n"-:./ 09²٣',
    "",
    "1e99",
    "NaN",
    "9" * 30,
    "24:00",
    " - ",
    "[]",
    "{}",
    "null",
    "\n\n",
    "Total",
]


@settings(max_examples=150)
@given(
    text=st.sampled_from(TEXTS),
    edits=st.lists(st.tuples(st.integers(0, 400), st.integers(0, 12), st.sampled_from(SPLICES)), max_size=4),
    zone=st.sampled_from([None, "Europe/Berlin"]),
)
def test_mangled_tables_never_crash(tmp_path_factory, text, edits, zone):
    for place, length, splice in edits:
        at = place % (len(text) + 1)
        text = text[:at] + splice + text[at + length :]
    path = tmp_path_factory.getbasetemp() / "mangled.csv"
    path.write_text(text, encoding="utf-8")
    options = TableOptions(timezone=zone)
    with contextlib.suppress(InputError):
        assert all(one.departure > one.arrival for one in read_sessions(path, options).sessions)
    for parse in (parse_power, parse_prices):
        with contextlib.suppress(InputError):
            edges = parse(text.encode(), "feed", options).series.edges
            assert (edges[1:] > edges[:-1]).all()
