"""An asset may be named in its owner's language, wherever the name then heads a column."""

import unicodedata
from datetime import date

import numpy as np
import pytest

import lemd
from lemd.adapters.outbox import Outbox
from lemd.errors import InputError
from lemd.formats.folder import read_case
from lemd.formats.meter_file import format_meter, read_meter_file
from lemd.market.assets.base import Track
from lemd.market.outcome import Reading
from lemd.market.timeline import Day
from lemd.records.plan import Plan

MARKET = {
    "name": "one home",
    "currency": "EUR",
    "timezone": "Europe/Berlin",
    "step_minutes": 60,
    "nodes": [
        {"id": "grid", "bus": "a", "role": "substation"},
        {"id": "anna", "bus": "b", "role": "prosumer"},
        {"id": "ben", "bus": "b", "role": "consumer"},
    ],
    "prices": {"tariff_per_mwh": 10},
    "grid": {
        "nominal_kv": 0.4,
        "lines": [{"from": "a", "to": "b", "r_ohm": 0.02, "x_ohm": 0.01, "limit_kva": 50}],
    },
}


def market_with(name):
    battery = {"name": name, "capacity_kwh": 10, "power_kw": 5}
    node = {"battery": battery, "forecast": {"demand_kw": 0.5, "sigma_kw": 0.1}}
    prices = {"spot": [60] * 12 + [140] * 12}
    return lemd.build_market(
        MARKET,
        prices=prices,
        nodes={"anna": node, "ben": {"forecast": node["forecast"]}},
        start=date(2025, 6, 2),
    )


@pytest.mark.parametrize("name", ["my battery", "1st", "a,b", "=A1", "x" * 41])
def test_a_name_that_cannot_head_a_column_is_refused_in_words(name):
    with pytest.raises(InputError, match="start with a letter") as refusal:
        market_with(name)
    assert "[A-Za-z" not in str(refusal.value)


@pytest.mark.parametrize(
    "name", ["Büro_Süd", unicodedata.normalize("NFD", "Équipe"), "Στέγη", "电池"]
)
def test_a_name_in_any_alphabet_heads_the_schedule_and_the_meter_file(tmp_path, name):
    market_with(name).save(tmp_path / "market")
    name = unicodedata.normalize("NFC", name)
    result = lemd.clear(lemd.load_market(tmp_path / "market"), solver="central")
    schedule = result._result.nodes["anna"].award.schedule
    market = read_case(tmp_path / "market").market
    day = Day(date(2025, 6, 2), market.zone, 60)
    outbox = Outbox(tmp_path, "anna")
    outbox.schedule(day, Plan(schedule, {}, (), True))
    header = outbox.path(day.date, "schedule.csv").read_text("utf-8").split()[0].split(",")
    assert {f"{name}_kw", f"{name}_level"} <= set(header)

    track = Track(np.zeros(24), np.arange(24.0))
    text = format_meter(day, Reading(np.zeros(24), None), None, {name: track})
    # As a person types it: in the name's own case, and with its accents apart, as on a Mac.
    typed = unicodedata.normalize("NFD", text.replace(name.lower(), name))
    for content in (text, typed):
        (tmp_path / "meter.csv").write_text(content, "utf-8")
        meter = read_meter_file(tmp_path / "meter.csv", market, [name])
        assert meter.latest_level(name, int(day.edges[-1])) == (day.edges[-1], 23)
