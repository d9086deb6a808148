"""Records against what format 1 stored, and what becomes of malformed ones."""

import asyncio
import copy
import json
import sqlite3
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest
from sessions import run_parties

from lemd.errors import InputError, PeerError
from lemd.market.gaps import Coverage
from lemd.market.openings import Opening
from lemd.node.store import Store, StoreError
from lemd.records.clearing import CLEARING_RECORD, OWN_CLEARING
from lemd.records.codec import Codec, MalformedError
from lemd.records.market import MARKET_DAY
from lemd.records.messages import MESSAGE, Call, ClearingNews, Decided, Failed, Job, Start, Status
from lemd.records.payloads import MeterState, meter_state_codec
from lemd.records.plan import PLAN
from lemd.records.settlement import OWN_SETTLEMENT, SETTLEMENT_RECORD
from lemd.records.statement import STATEMENT
from lemd.records.transcript import TRANSCRIPT

KEPT = Path(__file__).parents[1] / "format-1"
DAY = date(2024, 6, 3)


def stored(column, kind="clearing", table="outcomes"):
    with closing(sqlite3.connect(":memory:")) as state:
        state.executescript((KEPT / "state/1.sql").read_text())
        where = f"WHERE kind = '{kind}'" * (table == "outcomes")
        return json.loads(state.execute(f"SELECT {column} FROM {table} {where}").fetchone()[0])


RECORDS = {
    "public": (MARKET_DAY, stored("public")),
    "clearing": (CLEARING_RECORD, stored("record")),
    "own clearing": (OWN_CLEARING, stored("private")),
    "settlement": (SETTLEMENT_RECORD, stored("record", "settlement")),
    "own settlement": (OWN_SETTLEMENT, stored("private", "settlement")),
    "plan": (PLAN, stored("plan", table="days")),
    "statement": (STATEMENT, json.loads((KEPT / "statement.json").read_text())),
    "transcript": (TRANSCRIPT, json.loads((KEPT / "transcript.json").read_text())),
}


def within(old, new):
    if isinstance(old, dict):
        return all(key in new and within(old[key], new[key]) for key in old)
    return old == new


@pytest.mark.parametrize("name", RECORDS)
def test_nothing_of_a_format_1_record_is_lost(name):
    codec, data = RECORDS[name]
    assert within(data, codec.write(codec.read(data)))


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value[:1])
    for key, item in items:
        yield (*path, key)
        if isinstance(item, dict | list):
            yield from places(item, (*path, key))


JOB, ATTEMPT = Job(DAY, "clearing"), "0123456789abcdef"
NEWS = ClearingNews(MARKET_DAY.read(stored("public")), CLEARING_RECORD.read(stored("record")))
MESSAGES = [
    Status(JOB, "ready", ATTEMPT, {"prices": "x"}, ("1",), ("2",), True),
    Call(JOB, ATTEMPT, {"prices": "x"}, ("1",)),
    Start(JOB, ATTEMPT, ("0", "1"), ("1",)),
    Decided(JOB, ATTEMPT, NEWS),
    Failed(JOB, "why", ATTEMPT, True),
]


@pytest.mark.parametrize(
    ("codec", "data"), [*RECORDS.values(), *((MESSAGE, MESSAGE.write(m)) for m in MESSAGES)]
)
def test_a_wrong_type_anywhere_is_malformed_and_is_not_quoted(codec, data):
    assert codec.write(codec.read(data)).keys() >= data.keys()
    for path in places(data):
        broken = place = copy.deepcopy(data)
        for key in path[:-1]:
            place = place[key]
        place[path[-1]] = [[{"secret": 4711}]]
        with pytest.raises(MalformedError) as caught:
            codec.read(broken)
        assert "4711" not in str(caught.value)


@pytest.mark.parametrize("sender", ["0", "2"], ids=["the relay", "a member"])
@pytest.mark.parametrize("payload", [None, 7, [], {"meter": "yes"}, {"1": 1}])
def test_a_malformed_payload_is_blamed_on_its_sender(sender, payload):
    codec = meter_state_codec(24)

    async def party(session):
        mine = Codec(lambda _: payload, codec.read) if session.me == sender else codec
        state = MeterState(Coverage.of(None, 24), True)
        await session.publish(Opening.METER_STATES, mine, state, session.members)

    with pytest.raises(PeerError) as caught:
        asyncio.run(run_parties(4, party))
    assert caught.value.peers == (sender,)


@pytest.mark.parametrize(
    ("text", "error", "cure"),
    [('{"format": 99}', InputError, "upgrade lemd"), ('{"levels": 3', StoreError, "backup")],
)
def test_a_stored_record_that_cannot_be_read_names_the_cure(tmp_path, text, error, cure):
    with Store.open(tmp_path, "1") as store:
        with closing(sqlite3.connect(tmp_path / "state.sqlite")) as state, state:
            state.execute("INSERT INTO days (day, plan) VALUES (?, ?)", (str(DAY), text))
        with pytest.raises(error, match=cure):
            store.plan(DAY)
