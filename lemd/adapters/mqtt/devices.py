"""What a node publishes for its devices: the present, each asset's setpoint, and the plan."""

from __future__ import annotations

import json
import math
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from lemd.adapters.mqtt.broker import Broker
from lemd.adapters.mqtt.discovery import discovery_message, discovery_topic
from lemd.adapters.mqtt.levels import LevelRecorder
from lemd.adapters.mqtt.pace import LivePace
from lemd.adapters.mqtt.plans import PlanShelf, PlanStep
from lemd.adapters.mqtt.setpoints import asked_kw, bounded_kw, cap_kw, caps_kw, setpoint_kw, trip_kw
from lemd.adapters.mqtt.wishes import Wishes
from lemd.formats.mqtt_table import MqttTable
from lemd.market.assets.base import Asset
from lemd.market.assets.car import Car
from lemd.market.timeline import Day, Floats
from lemd.records.plan import Plan


def _stamp(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _rounded(value: float | None, digits: int = 3) -> float | None:
    return round(value, digits) + 0.0 if value is not None and math.isfinite(value) else None


def _text(message: dict[str, Any]) -> str:
    return json.dumps(message, separators=(",", ":"), allow_nan=False)


def plan_message(days: list[tuple[Day, Plan]]) -> dict[str, Any]:
    """Days that follow each other, with a value or null for each step."""

    def joined(parts: list[Floats | None], digits: int = 3) -> list[float | None]:
        filled = [
            np.full(day.steps, np.nan) if part is None else part
            for (day, _), part in zip(days, parts, strict=True)
        ]
        return [_rounded(value, digits) for value in np.concatenate(filled).tolist()]

    schedules = [plan.schedule for _, plan in days]
    prices = [None if p.price_per_mwh is None else p.price_per_mwh / 1000 for _, p in days]
    assets = {}
    for name in dict.fromkeys(name for schedule in schedules for name in schedule.assets):
        plans = [schedule.assets.get(name) for schedule in schedules]
        assets[name] = {
            key: joined([getattr(plan, key, None) for plan in plans])
            for key in ("power_kw", "participation", "level")
        }
    return {
        "start": _stamp(days[0][0].edges[0]),
        "end": _stamp(days[-1][0].edges[-1]),
        "step_minutes": days[0][0].step_minutes,
        "price_per_kwh": joined(prices, 5),
        "injection_kw": joined([schedule.injection_kw for schedule in schedules]),
        "assets": assets,
    }


class DevicePublisher:
    def __init__(
        self,
        table: MqttTable,
        node: str,
        broker: Broker,
        plans: PlanShelf,
        wishes: Wishes,
        levels: LevelRecorder,
        pace: LivePace,
    ) -> None:
        self._table, self._node, self._broker, self._plans = table, node, broker, plans
        self._wishes, self._levels, self._pace = wishes, levels, pace
        self._announced: dict[str, Asset] | None = None
        self._components: dict[str, Any] = {}
        self._planned: list[tuple[Day, Plan]] | None = None

    def publish(self, now: float, signal_kw: float) -> float | None:
        """Returns the sum of the setpoints, or None if an asset in the market has none."""
        present = self._plans.at(now)
        signal_kw = bounded_kw(present, signal_kw) if present else signal_kw
        self._announce()
        self._publish_plan(now)
        asked: list[float | None] = []
        for name, asset in self._wishes.described.items():
            message = self._asset(present, name, asset, now, signal_kw)
            self._live(f"assets/{name}", message, now)
            asked += [message["setpoint_kw"]] if message["in_market"] else []
        message = self._present(present, signal_kw)
        price = message["price_per_kwh"]
        self._expiring("price", "" if price is None else f"{price:.5f}")
        self._live("now", message, now)
        return None if None in asked else sum(filter(None, asked))

    def _expiring(self, topic: str, payload: str) -> None:
        real_seconds = max(self._pace.setpoint_seconds / self._pace.speed, 2)
        self._broker.publish(f"{self._table.prefix}/{topic}", payload, real_seconds)

    def _live(self, topic: str, message: dict[str, Any], now: float) -> None:
        times = {"time": _stamp(now), "expires": _stamp(now + self._pace.setpoint_seconds)}
        self._expiring(topic, _text(times | message))

    def _present(self, present: PlanStep | None, signal_kw: float) -> dict[str, Any]:
        price, injection_kw, caps = None, None, (math.inf, math.inf)
        if present:
            prices = present.plan.price_per_mwh
            price = None if prices is None else float(prices[present.step]) / 1000
            injection_kw, caps = asked_kw(present, signal_kw), caps_kw(present, signal_kw)
        return {
            "cleared": bool(present and present.plan.cleared),
            "price_per_kwh": _rounded(price, 5),
            "injection_kw": _rounded(injection_kw),
            "signal_kw": _rounded(signal_kw),
            "export_cap_kw": _rounded(caps[0]),
            "import_cap_kw": _rounded(caps[1]),
        }

    def _asset(
        self, present: PlanStep | None, name: str, asset: Asset, now: float, signal_kw: float
    ) -> dict[str, Any]:
        wishes, level = self._wishes, self._levels.level(name, now)
        power_kw = most_kw = None
        if present and name in present.plan.schedule.assets:
            most_kw = cap_kw(present, name, asset, signal_kw)
            if name not in wishes.out:
                power_kw = setpoint_kw(present, name, asset, signal_kw, level)
        more: dict[str, Any] = {}
        if isinstance(asset, Car):
            if power_kw is not None and (trip := wishes.trip(name, now)):
                topped_kw = trip_kw(self._plans, name, asset, trip, now, level)
                power_kw = power_kw if topped_kw is None else topped_kw
            coming = wishes.next_trip(name, asset, now)
            more = {"departure": _stamp(coming.departure), "need_kwh": _rounded(coming.need_kwh)}
        found = {"setpoint_kw": _rounded(power_kw), "cap_kw": _rounded(most_kw)}
        return found | {"in_market": name not in wishes.out} | more

    def _publish_plan(self, now: float) -> None:
        today = self._plans.date_at(now)
        found = map(self._plans.on, (today, today + timedelta(days=1)))
        days = [(day, plan) for day, plan in found if plan]
        if days != self._planned:
            self._planned = days
            text = _text(plan_message(days)) if days else ""
            self._broker.publish(f"{self._table.prefix}/plan", text)

    def _announce(self) -> None:
        assets, table = dict(self._wishes.described), self._table
        if table.discovery and assets != self._announced:
            self._announced, life_seconds = assets, self._pace.setpoint_seconds
            message = discovery_message(table, self._plans.market, self._node, assets, life_seconds)
            # Home Assistant removes an entity that is named with nothing but its platform.
            gone = {key: {"platform": old["platform"]} for key, old in self._components.items()}
            self._components = message["components"]
            message["components"] = gone | self._components
            self._broker.publish(discovery_topic(table), _text(message))
