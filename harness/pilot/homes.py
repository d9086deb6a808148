"""The street's devices. They know of lemd only what it publishes, and tell it only by MQTT."""

from collections import Counter
from datetime import datetime

from harness.pilot import street
from harness.pilot.street import BATTERY_KW, BATTERY_KWH, CAR_KW, CAR_KWH, EFFICIENCY, MEMBERS

_VOLT = 400


def _messages(preset, name, drawn, fed, kw):
    """What each kind of reader sends for two counters in kWh, and the power that is drawn."""
    match preset:
        case "tasmota":
            return {f"tele/{name}/SENSOR": {"SML": {"Total_in": drawn, "Total_out": fed}}}
        case "dsmr-reader":
            values = {
                "delivered_1": drawn,
                "delivered_2": 812.5,
                "returned_1": fed,
                "returned_2": 0,
            }
            return {f"{name}/reading/electricity_{key}": kwh for key, kwh in values.items()}
        case "shelly":
            counts = {"total_act": round(1000 * drawn), "total_act_ret": round(1000 * fed)}
            return {f"{name}/status/emdata:0": counts}
        case "amsreader":
            sides = {"import": drawn, "export": fed}
            return {f"{name}/meter/{side}/active/accumulated": kwh for side, kwh in sides.items()}
        case "amsreader-json":
            return {name: {"data": {"tPI": drawn, "tPO": fed}}}
        case "evcc":
            values = {"energy": drawn, "returnEnergy": fed, "power": round(1000 * kw)}
            return {f"{name}/site/grid/{key}": value for key, value in values.items()}
    return {f"{name}/sensor/drawn/state": drawn, f"{name}/sensor/fed/state": fed}


class Meter:
    """It counts whole Wh. `true_wh` has what was fed in, less what was drawn, by step.

    Its reader's `fault` is "silent", "zeros", or "stuck", which repeats the last values.
    """

    def __init__(self, name, preset, step_seconds):
        self.name, self._preset, self._step_seconds = name, preset, step_seconds
        self.drawn_wh, self.fed_wh, self.fault = 7_654_321, 1_234_567, None
        self.true_wh, self._kw, self._shown = Counter(), 0.0, {}

    def count(self, start, seconds, injection_kw):
        wh = round(injection_kw * seconds / 3.6)
        self.true_wh[start - start % self._step_seconds] += wh
        self.drawn_wh, self.fed_wh = self.drawn_wh - min(wh, 0), self.fed_wh + max(wh, 0)
        self._kw = -injection_kw

    def reconnected(self):
        self._shown = {}

    def report(self, client):
        if self.fault == "silent":
            return
        counts = (0, 0) if self.fault == "zeros" else (self.drawn_wh / 1000, self.fed_wh / 1000)
        messages = _messages(self._preset, self.name, *counts, self._kw)
        for topic, value in (self._shown if self.fault == "stuck" else messages).items():
            if self._preset != "home-assistant" or value != self._shown.get(topic):
                client.send(topic, value, retain=self._preset in ("evcc", "home-assistant"))
            self._shown[topic] = value


class Home:
    """Its devices follow a setpoint until that expires, and otherwise run by themselves."""

    def __init__(self, name, step_seconds):
        self.name, self._member = name, MEMBERS[name]
        self.meter = Meter(name, self._member.meter, step_seconds)
        self.battery_kwh, self.car_kwh = BATTERY_KWH / 2, float(street.DEPARTURE_KWH)
        self.early_days, self._car_home, self._before = set(), False, {}
        # The car's level each time it left, and the ticks with and without a setpoint.
        self.departures, self.steered = {}, Counter()

    def report(self, client):
        self.meter.report(client)
        if "battery" in self._member.assets:
            client.send(f"{self.name}/battery/soc", round(100 * self.battery_kwh / BATTERY_KWH, 1))
        if "ev" in self._member.assets:
            client.send(f"{self.name}/ev/soc", round(100 * self.car_kwh / CAR_KWH, 1))

    def _told(self, client, asset, now):
        message = client.json(f"lemd/{self.name}/assets/{asset}")
        if self._member.slow:
            message, self._before[asset] = self._before.get(asset, {}), message
        if not message or datetime.fromisoformat(message["expires"]).timestamp() <= now:
            message = {}
        self.steered[message.get("setpoint_kw") is not None] += 1
        return message.get("setpoint_kw"), message.get("cap_kw")

    def live(self, client, now, seconds):
        """Returns the home's injection in kW."""
        member, hours = self._member, seconds / 3600
        pv_kw = member.pv_kw * street.sun(now)
        kw = pv_kw - street.load_kw(self.name, member.load_kw, now)
        if "ev" in member.assets:
            kw -= self._charge_car(*self._told(client, "ev", now), kw, now, hours)
        if "battery" in member.assets:
            setpoint_kw, _ = self._told(client, "battery", now)
            kw += self._run_battery(-kw if setpoint_kw is None else setpoint_kw, hours)
        if "pv" in member.assets and (cap_kw := self._told(client, "pv", now)[1]) is not None:
            kw -= min(max(kw - cap_kw, 0), pv_kw)
        self.meter.count(now, seconds, kw)
        return kw

    def _run_battery(self, wanted_kw, hours):
        most_kw = min(BATTERY_KW, self.battery_kwh * EFFICIENCY / hours)
        least_kw = -min(BATTERY_KW, (BATTERY_KWH - self.battery_kwh) / EFFICIENCY / hours)
        kw = min(max(wanted_kw, least_kw), most_kw)
        self.battery_kwh -= hours * (kw / EFFICIENCY if kw > 0 else kw * EFFICIENCY)
        return kw

    def _charge_car(self, setpoint_kw, cap_kw, house_kw, now, hours):
        moment = street.local(now)
        leaves = street.EARLY_HOUR if moment.date() in self.early_days else 7
        was_home, self._car_home = self._car_home, not leaves <= moment.hour < 18
        if was_home and not self._car_home:
            self.departures[moment.date()] = self.car_kwh
        elif self._car_home and not was_home:
            self.car_kwh = max(self.car_kwh - street.TRIP_KWH, 0)
        kw = (street.DEPARTURE_KWH - self.car_kwh) / hours if setpoint_kw is None else -setpoint_kw
        room_kw = CAR_KW if cap_kw is None else cap_kw + house_kw
        kw = self._car_home * max(min(kw, CAR_KW, room_kw, (CAR_KWH - self.car_kwh) / hours), 0)
        self.car_kwh += kw * hours
        return kw


class Feeder:
    """All homes, the outsiders, and the lines' losses, behind the substation's meter."""

    def __init__(self, step_seconds):
        self.homes = {name: Home(name, step_seconds) for name in MEMBERS}
        self.meter = Meter(street.SUBSTATION, "evcc", step_seconds)
        self.meters = {street.SUBSTATION: self.meter} | {n: h.meter for n, h in self.homes.items()}
        self.lost_kwh = 0.0

    def live(self, client, now, seconds):
        drawn_kw = Counter({b: street.load_kw(b, kw, now) for b, kw in street.OUTSIDERS.items()})
        for name, home in self.homes.items():
            drawn_kw[MEMBERS[name].bus] -= home.live(client, now, seconds)
        for bus, (above, ohm) in reversed(street.BUSES.items()):
            lost_kw = 1000 * ohm * (drawn_kw[bus] / _VOLT) ** 2
            drawn_kw[above] += drawn_kw[bus] + lost_kw
            self.lost_kwh += lost_kw * seconds / 3600
        self.meter.count(now, seconds, -drawn_kw["grid"])
