import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from controller.services.backoffice import disk
from controller.services.backoffice.outbox import Outbox
from drivers.alarms import Alarms
from drivers.backoffice.messages import billing
from drivers.ocpp.frames import Call


def start(number):
    return billing(Call("m", "StartTransaction", {"idTag": "TAG1"}), {"transactionId": number}, "1.6")


def reading(number, **sample):
    payload = {"transactionId": 1, "meterValue": [{"sampledValue": [{"value": number, **sample}]}]}
    return billing(Call("m", "MeterValues", payload), {}, "1.6")


async def drained(outbox):
    messages = []
    while entry := await outbox.head("CP"):
        messages.append(entry.message)
        await outbox.delivered(entry, {}, None)
    return messages


@pytest.fixture
async def opened(tmp_path):
    outboxes = []

    def open_outbox(most=100):
        alarms = Alarms()
        outboxes.append(Outbox(tmp_path / "queue.sqlite", most, alarms))
        return outboxes[-1], alarms

    yield open_outbox
    for outbox in outboxes:
        await outbox.disk.close()


async def test_a_full_queue_gives_up_the_oldest_plain_readings_and_counts_them(opened):
    outbox, _ = opened(most=4)
    messages = [start(1), reading(1, format="SignedData"), *map(reading, range(2, 7)), start(2)]
    for message in messages:
        await outbox.add("CP", message, 0)
    assert (await outbox.tallies())["CP"].counts == {"waiting": 4, "dropped": 4}
    assert await drained(outbox) == [*messages[:2], *messages[-2:]]
    await outbox.discard()
    assert (await outbox.tallies())["CP"].counts == {"sent": 4}


async def test_what_was_delivered_is_not_kept_for_ever(opened):
    outbox, _ = opened(most=1000)
    for number in range(220):
        outbox.add("CP", reading(number), 0)
    assert len(await drained(outbox)) == 220
    assert (await outbox.tallies())["CP"].counts == {"sent": 200}


async def test_a_failing_disk_is_bridged_in_memory(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "RETURN_S", 0)
    outbox, alarms = opened()
    await outbox.add("CP", start(1), 0)
    await outbox.disk.submit(lambda file: file.execute("PRAGMA query_only = ON").fetchall())
    await outbox.add("CP", start(2), 0)
    assert "backoffice-disk" in alarms
    await outbox.add("CP", start(3), 0)
    assert "backoffice-disk" not in alarms
    assert await drained(opened()[0]) == [start(1), start(2), start(3)]


async def test_a_damaged_file_is_kept_and_reported(opened, tmp_path):
    (tmp_path / "queue.sqlite").write_bytes(b"not a database" * 100)
    outbox, alarms = opened()
    await outbox.add("CP", start(1), 0)
    assert "queue.sqlite.damaged-1" in dict(alarms)["backoffice-damaged"]
    assert await drained(opened()[0]) == [start(1)]


async def test_a_newer_format_is_left_alone(opened, tmp_path):
    with closing(sqlite3.connect(tmp_path / "queue.sqlite")) as file:
        file.execute("PRAGMA user_version = 99")
    before = (tmp_path / "queue.sqlite").read_bytes()
    outbox, alarms = opened()
    await outbox.add("CP", start(1), 0)
    assert await drained(outbox) == [start(1)]
    assert "newer stationd" in dict(alarms)["backoffice-disk"]
    assert (tmp_path / "queue.sqlite").read_bytes() == before


async def test_format_1_opens_whole(tmp_path, opened):
    with closing(sqlite3.connect(tmp_path / "queue.sqlite")) as database:
        database.executescript(Path(__file__).with_name("format1.sql").read_text())
    outbox, alarms = opened()
    assert (await outbox.tallies())["CP"].counts == {"sent": 1, "refused": 1, "waiting": 1}
    head, (refused,) = await outbox.head("CP"), await outbox.refused(0, 10)
    assert (head.message.payload["meterStop"], head.issued_id, refused.message) == (7000, 7001, reading(5))
    assert await outbox.local_id("CP", 7001) == 1
    waiting, reply = await outbox.add("CP", start(1), 0)
    assert (waiting, reply["transactionId"], list(alarms)) == (False, 7001, [])
