"""The street's made-up weather, loads and prices, and the files that its members start with."""

import math
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

ZONE = ZoneInfo("Europe/Berlin")
# The clocks go back on this day, so that it has 25 hours.
LAST_DAY = date(2027, 10, 31)
DAY = timedelta(days=1)
LATITUDE, LONGITUDE = 50.1, 8.7
SUBSTATION, JOINER = "substation", "gus"
IMPORT_TARIFF, EXPORT_TARIFF, LOCAL_FEE = 150.0, 10.0, 40.0
BATTERY_KWH, BATTERY_KW, EFFICIENCY = 10, 5, 0.95
CAR_KWH, CAR_KW, DEPARTURE_KWH, TRIP_KWH = 50, 11, 30, 12
# A trip that the car's owner announces by MQTT.
EARLY_HOUR, EARLY_KWH = 5, 42
# Each bus has the one that feeds it, and that line's resistance in ohms.
BUSES = {"b0": ("grid", 0.04), **{f"b{n}": (f"b{n - 1}", 0.02) for n in range(1, 5)}}
OUTSIDERS = {"b1": 0.9, "b3": 1.3}
_TRANSFORMER_KVA = 24


@dataclass(frozen=True)
class Member:
    """`meter` is the preset that its reader speaks. A `slow` one's devices act a tick late."""

    bus: str
    meter: str
    load_kw: float
    pv_kw: float = 0.0
    assets: tuple[str, ...] = ()
    slow: bool = False


MEMBERS = {
    "ann": Member("b1", "tasmota", 0.5, 7, ("battery", "pv")),
    "ben": Member("b1", "dsmr-reader", 0.6),
    "cas": Member("b2", "shelly", 0.4, 4, ("battery",), slow=True),
    "dee": Member("b3", "amsreader", 0.5, 0, ("ev",)),
    "eli": Member("b3", "evcc", 0.3, 9, ("pv",)),
    "fay": Member("b4", "home-assistant", 0.8),
    JOINER: Member("b4", "amsreader-json", 0.5, 3),
}


def at(day, hour=0.0):
    """Seconds since the epoch at a time of the local clock."""
    return int((datetime.combine(day, time(), ZONE) + timedelta(hours=hour)).timestamp())


def local(seconds):
    return datetime.fromtimestamp(seconds, ZONE)


def step_starts(day, step_seconds):
    return range(at(day), at(day + DAY), step_seconds)


def _hour(seconds):
    return local(seconds).hour + local(seconds).minute / 60


@cache
def _noise(name, day):
    """A smooth series for each quarter of an hour, with a standard deviation of one."""
    rng = np.random.default_rng([day.toordinal(), *name.encode()])
    return np.convolve(rng.normal(size=107), np.ones(8) / math.sqrt(8), "valid")


def _wobble(name, seconds):
    day = local(seconds).date()
    return float(_noise(name, day)[(seconds - at(day)) // 900])


def _usual_load(seconds):
    hour = _hour(seconds)
    return 0.6 + 0.6 * math.exp(-((hour - 7.5) ** 2) / 2) + 1.4 * math.exp(-((hour - 19) ** 2) / 6)


def load_kw(name, mean_kw, seconds):
    return mean_kw * _usual_load(seconds) * math.exp(0.25 * _wobble(name, seconds))


def sun(seconds):
    """What a kW of PV gives. The whole street has one sky."""
    clear = max(math.cos((_hour(seconds) - 12.8) * math.pi / 10.5), 0) * (6 < _hour(seconds) < 20)
    sky = 0.6 + 0.2 * _noise("clouds", local(seconds).date())[0] + 0.1 * _wobble("sky", seconds)
    return 0.7 * clear * min(max(sky, 0.1), 1)


def weather(end):
    """The hour before `end`, as a service has it: global and diffuse W/m², and °C."""
    light = 1100 * sun(int(end.timestamp()) - 1800)
    return light, light / 2, 10.0


def spot(day, step_seconds):
    """Two peaks, and a noon that some days' sun takes below zero."""
    return [
        round(
            90
            + 55 * math.exp(-((_hour(start) - 8) ** 2) / 4)
            + 110 * math.exp(-((_hour(start) - 19) ** 2) / 5)
            - 190 * sun(start)
            + 12 * _wobble("spot", start),
            2,
        )
        for start in step_starts(day, step_seconds)
    ]


def regulation(day, step_seconds):
    """The up and the down price of each step, which are known only after the day."""
    starts = step_starts(day, step_seconds)
    return [
        (
            round(price + 15 * abs(_wobble("up", t)), 2),
            round(price - 15 * abs(_wobble("down", t)), 2),
        )
        for t, price in zip(starts, spot(day, step_seconds), strict=True)
    ]


def market_text(ports, step_minutes, final_after_days, price_url, weather_url):
    """The market of the nodes in `ports`."""
    nodes = [f'{{ id = "{SUBSTATION}", bus = "grid", role = "substation"']
    nodes += [
        f'{{ id = "{name}", bus = "{member.bus}", role = "{role(name)}"'
        for name, member in MEMBERS.items()
        if name in ports
    ]
    nodes = [
        f'{node}, address = "127.0.0.1:{port}" }}'
        for node, port in zip(nodes, ports.values(), strict=True)
    ]
    lines = [
        f'{{ from = "{above}", to = "{bus}", r_ohm = {ohm}, x_ohm = 0.01, '
        f"limit_kva = {_TRANSFORMER_KVA if above == 'grid' else 190} }}"
        for bus, (above, ohm) in BUSES.items()
    ]
    return f"""format = 1
name = "pilot"
currency = "EUR"
timezone = "{ZONE.key}"
step_minutes = {step_minutes}
value_of_lost_load_per_mwh = 5000
committee = ["{SUBSTATION}", "ann", "ben", "cas", "fay"]
nodes = [{", ".join(nodes)}]

[prices]
import_tariff_per_mwh = {IMPORT_TARIFF}
export_tariff_per_mwh = {EXPORT_TARIFF}
local_fee_per_mwh = {LOCAL_FEE}

[prices.source]
kind = "energy-charts"
zone = "DE-LU"
url = "{price_url}/energy-charts"

[weather]
latitude = {LATITUDE}
longitude = {LONGITUDE}
url = "{weather_url}/v1/forecast"

[settlement]
imbalance = "netted"
recovery = "scheduled"
rent = "members"
final_after_days = {final_after_days}

[deadlines]
join_seconds = 20
silence_seconds = 30

[grid]
nominal_kv = 0.4
model = "ac-safe"
outsiders = true
lines = [{", ".join(lines)}]
"""


def role(name):
    return "prosumer" if MEMBERS[name].assets else "consumer"


_ASSETS = {
    "battery": f"capacity_kwh = {BATTERY_KWH}\npower_kw = {BATTERY_KW}\nsoc_min = 0.1\n"
    f"efficiency_charge = {EFFICIENCY}\nefficiency_discharge = {EFFICIENCY}\n"
    "cost_quadratic_per_mw2h = 1000\n",
    "ev": f'capacity_kwh = {CAR_KWH}\ncharge_kw = {CAR_KW}\nplugged_in = "18:00-07:00"\n'
    f"departure_kwh = {DEPARTURE_KWH}\ntrip_kwh = {TRIP_KWH}\ncost_quadratic_per_mw2h = 1000\n",
    "pv": "",
}


def node_text(name, broker_url, tick_seconds):
    member = MEMBERS.get(name)
    if member is None:
        text = f'id = "{name}"\noutsiders = "outsiders.csv"\n[reserve]\nprice_per_mwh = 60\n'
    else:
        text = f'id = "{name}"\n' + 'history = "history.csv"\n' * (name != JOINER)
        text += "".join(f"[{asset}]\n{_ASSETS[asset]}" for asset in member.assets)
        if name == "ann":
            text += f"[[panels]]\npeak_kw = {member.pv_kw}\ntilt_deg = 0\nazimuth_deg = 180\n"
    return text + mqtt_text(name, broker_url, tick_seconds)


def mqtt_text(name, broker_url, tick_seconds):
    member = MEMBERS.get(name)
    preset = member.meter if member else "evcc"
    text = f'\n[mqtt]\nurl = "{broker_url}"\n[mqtt.meter]\npreset = "{preset}"\ndevice = "{name}"\n'
    text += f"gap_seconds = {1.2 * tick_seconds}\n"
    if preset == "home-assistant":
        text += 'import = { sensor = "drawn", unit = "kWh" }\n'
        text += 'export = { sensor = "fed", unit = "kWh" }\n'
    for asset in {"battery", "ev"}.intersection(member.assets if member else ()):
        text += f'[mqtt.levels.{asset}]\ntopic = "{name}/{asset}/soc"\nunit = "%"\n'
    return text


def history_text(name, before):
    """Two weeks of the home's own use, as its supplier's portal exports them."""
    member, rows = MEMBERS[name], ["time,kw"]
    for start in range(at(before - 14 * DAY), at(before), 900):
        kw = load_kw(name, member.load_kw, start) - member.pv_kw * sun(start)
        rows.append(f"{local(start).isoformat()},{kw:.3f}")
    return "\n".join([*rows, ""])


def outsiders_text(first, last):
    """The operator's standard profile for the homes that are not members."""
    rows = ["time," + ",".join(f"{bus}_kw,{bus}_sigma_kw" for bus in OUTSIDERS)]
    for start in range(at(first), at(last + DAY), 900):
        usual = [kw * _usual_load(start) for kw in OUTSIDERS.values()]
        rows.append(local(start).isoformat() + "".join(f",{kw:.3f},{kw / 4:.3f}" for kw in usual))
    return "\n".join([*rows, ""])
