"""Live through the street's days, tick by tick, until the month's invoices are final."""

import json
import shutil
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing
from pathlib import Path

import psutil

from harness.broker import Client, Mosquitto
from harness.daemons import until
from harness.pilot import street
from harness.pilot.homes import Feeder
from harness.pilot.meter_operator import MeterOperator
from harness.pilot.mishaps import mishaps
from harness.pilot.nodes import Nodes
from harness.pilot.plain_bill import Deal
from harness.pilot.street import DAY, JOINER, LAST_DAY, MEMBERS, SUBSTATION, at, local
from harness.services import PriceService, WeatherService
from harness.steered_clock import SteeredClock
from lemd.records.messages import Job

# The daemons renew their setpoints every 0.02 real seconds at most, which makes that a tick.
_TICKS_A_SECOND = 50
# How long the clock stands still for a job before it moves a tick, and before the run fails.
_NUDGE_SECONDS, _PATIENCE_SECONDS = 30, 240
_HAVE_COME, _IN_FORCE = "new public files have come", "new public files are in force"


class Pilot:
    """The month's last `days` days, and those after it until every one is final."""

    def __init__(self, root, days=31, step_minutes=60, fresh=(), say=lambda text: None):
        self.root, self._say, self._fresh = Path(root), say, fresh
        self.days = [LAST_DAY - back * DAY for back in reversed(range(days))]
        self.step_seconds, self._final_after = 60 * step_minutes, 1 if days <= 3 else 2
        self.tick_seconds = max(self.step_seconds // 4, 300)
        self.mishaps, self.feeder = mishaps(days), Feeder(self.step_seconds)
        self.now = at(self.days[0] - DAY, 11)
        self.deals, self.signals_kw, self.invoices = defaultdict(dict), [], {}
        self.joined = self.days[0]
        self._client, self._served, self._waited = None, set(), Counter()
        # Each job with the time at which it is due, and the nodes that have yet to finish it.
        self._jobs = {}
        self._stack, self._broker_down = ExitStack(), False

    def __enter__(self):
        with self._stack as stack:
            self.root.mkdir(parents=True, exist_ok=True)
            speed = _TICKS_A_SECOND * self.tick_seconds
            self._clock = SteeredClock(self.root / "clock", speed, self.now)
            minutes = self.step_seconds // 60
            self._prices = stack.enter_context(PriceService(self._spot, street.ZONE.key, minutes))
            self._prices.fault = lambda *_: self._during("price service is down") and (503, b"")
            self._weather = stack.enter_context(WeatherService(street.weather))
            self._broker = stack.enter_context(Mosquitto(self.root))
            nodes = Nodes(self.root, self._clock, [SUBSTATION, *MEMBERS], self._fresh)
            self.nodes = stack.enter_context(closing(nodes))
            self.operator = MeterOperator(nodes, self.feeder, self.step_seconds)
            stack.callback(lambda: self._client and self._client.close())
            self._found()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _found(self):
        """Write every file that the founders will ever write, and start their daemons."""
        nodes, first = self.nodes, self.days[0] - DAY
        ports = {name: port for name, port in nodes.ports.items() if name != JOINER}
        minutes = self.step_seconds // 60
        market = street.market_text(
            ports, minutes, self._final_after, self._prices.url, self._weather.url
        )
        for name in ports:
            files = {
                f"nodes/{name}.toml": street.node_text(name, self._broker.url, self.tick_seconds)
            }
            if name == SUBSTATION:
                files["nodes/outsiders.csv"] = street.outsiders_text(first, LAST_DAY + 5 * DAY)
            else:
                files["nodes/history.csv"] = street.history_text(name, first)
            (nodes.folder(name) / "nodes").mkdir(parents=True)
            for path, text in {"market.toml": market, **files}.items():
                (nodes.folder(name) / path).write_text(text)
            nodes.lemd(name, "keygen", nodes.folder(name), "--node", name)
        for name in ports:
            for other in ports.keys() - {name}:
                shutil.copy(nodes.folder(name) / f"certs/{name}.pem", nodes.folder(other) / "certs")
        for name in ports:
            nodes.start(name)
        self._connect()

    def _connect(self):
        self._client = Client(self._broker, "lemd/+/assets/+", "lemd/+/now", "pilot/pong/+")
        self.nodes.catch_up(self._client, self.nodes.running)
        for meter in self.feeder.meters.values():
            meter.reconnected()

    def _during(self, kind):
        now = self._clock.now()
        return any(m.kind == kind and m.start <= now < m.end for m in self.mishaps) or None

    def _spot(self, day):
        """What the price service knows at present."""
        prices, now = street.spot(day, self.step_seconds), self._clock.now()
        if now < at(day - DAY, 12.75):
            return None
        if now < at(day, 12):
            if self._during("prices are late") or self._during("prices miss the day"):
                return None
            if self._during("prices are partial"):
                return prices[: len(prices) // 2]
        self._served.add(day)
        return prices

    def _begin(self, mishap):
        name, nodes, operator = mishap.node, self.nodes, self.operator
        self._say(f"{local(self.now):%d %b %H:%M} {name or 'all'}: {mishap.kind}")
        match mishap.kind:
            case "joins":
                self._join(name, local(mishap.end).date() + DAY)
            case "broker is down":
                self._client.close()
                self._broker.stop()
                self._broker_down = True
                for each in self.feeder.meters:
                    operator.doubt(each, mishap.start, mishap.end)
            case "silent" | "zeros" | "stuck":
                self.feeder.meters[name].fault = mishap.kind
                operator.doubt(name, mishap.start, mishap.end)
            case "new meter":
                self.feeder.meters[name].fault = "silent"
                self.feeder.meters[name].drawn_wh = self.feeder.meters[name].fed_wh = 12
                operator.doubt(name, mishap.start, mishap.end)
            case "reboot" | "reboot in a clearing":
                if mishap.kind != "reboot":
                    self._await_session(name)
                nodes.kill(name)
                operator.doubt(name, mishap.start, mishap.end)
            case "lost disk":
                nodes.kill(name)
                nodes.lose_disk(name)
                operator.doubt(name, at(local(self.now).date()), mishap.end)
            case "early trip":
                self._client.send(f"lemd/{name}/assets/ev/departure/set", f"{street.EARLY_HOUR}:00")
                self._client.send(f"lemd/{name}/assets/ev/need/set", street.EARLY_KWH)
                self.feeder.homes[name].early_days.add(local(self.now).date() + DAY)
            case "battery is taken out":
                self._client.send(f"lemd/{name}/assets/battery/in_market/set", "OFF")

    def _end(self, mishap):
        name = mishap.node
        match mishap.kind:
            case "joins":
                self.nodes.await_log(self.nodes.running.keys() - {name}, _IN_FORCE)
                self.nodes.catch_up(self._client, self.nodes.running)
            case "broker is down":
                self._broker.start()
                self._broker_down = False
                self._connect()
            case "silent" | "zeros" | "stuck" | "new meter":
                self.feeder.meters[name].fault = None
            case "reboot" | "reboot in a clearing" | "lost disk":
                self.nodes.start(name)
                if mishap.kind == "lost disk" and JOINER in self.nodes.running:
                    self._consent([name])
                    self.nodes.await_log([name], _IN_FORCE)
                self.nodes.catch_up(self._client, [name])
            case "battery is taken out":
                self._client.send(f"lemd/{name}/assets/battery/in_market/set", "ON")

    def _join(self, name, first_day):
        nodes, folder = self.nodes, self.nodes.folder(name)
        self.joined = first_day
        organiser, invitation = nodes.folder(SUBSTATION), self.root / f"{name}.invitation"
        (folder / "nodes").mkdir(parents=True)
        text = street.node_text(name, self._broker.url, self.tick_seconds)
        (folder / f"nodes/{name}.toml").write_text(text)
        entry = "--node", name, "--bus", MEMBERS[name].bus, "--role", street.role(name)
        nodes.lemd(SUBSTATION, "invite", organiser, *entry, "--out", invitation)
        said = nodes.lemd(name, "join", invitation, folder).split("Fingerprint:")[1].split()[0]
        reply = folder / f"{name}.reply"
        nodes.lemd(
            SUBSTATION, "admit", organiser, reply, "--fingerprint", said, "--from", first_day
        )
        self._consent(nodes.running.keys() - {SUBSTATION})
        nodes.start(name)
        nodes.catch_up(self._client, [name])

    def _consent(self, members):
        self.nodes.await_log(members, _HAVE_COME)
        for member in members:
            self.nodes.consent(member)

    def _await_session(self, name):
        day = local(self.now).date() + DAY
        until(
            lambda: self.nodes.read(name, lambda s: s.status(day).state) not in ("new", "joining")
        )

    def run(self):
        end = at(LAST_DAY + (1 + self._final_after) * DAY, 6)
        while self.now <= end or self._jobs:
            self._tick()
            self.now += self.tick_seconds
        self.invoices = self._invoices()

    def _tick(self):
        now, moment, nodes = self.now, local(self.now), self.nodes
        self._clock.set(now)
        for mishap in self.mishaps:
            if mishap.start == now:
                self._begin(mishap)
            if mishap.end == now:
                self._end(mishap)
        if not self._broker_down:
            # The substation goes first, so that the homes have its signal when they act.
            self.feeder.meter.report(self._client)
            for home in self.feeder.homes.values():
                home.report(self._client)
            nodes.catch_up(self._client, nodes.running.keys() & {SUBSTATION})
            nodes.catch_up(self._client, nodes.running.keys() - {SUBSTATION})
            self.signals_kw.append(self._client.json(f"lemd/{SUBSTATION}/now").get("signal_kw", 0))
        if now == at(moment.date(), 12):
            self.operator.deliver(moment.date() - DAY)
            self._look_at_pages()
        if now == at(moment.date(), 14) - self.tick_seconds:
            self._await_weather(moment.date() + DAY)
        self._note_due(moment.date())
        for job in list(self._jobs):
            self._await(job)
        self.feeder.live(self._client, now, self.tick_seconds)

    def _look_at_pages(self):
        """Each owner opens the page, and evcc finds the price there that the devices were told."""
        for name in self.nodes.running:
            assert name in self.nodes.get(name, "/")
            tariff = json.loads(self.nodes.get(name, "/api/tariff"))
            told = self._client.json(f"lemd/{name}/now").get("price_per_kwh")
            assert told is None or abs(tariff[0]["value"] - told) < 1e-5, (name, told, tariff[0])

    def _await_weather(self, day):
        """A node has an hour for its panels' forecast, which a process of its own works out."""
        nodes, name = self.nodes, "ann"
        if {name, SUBSTATION} <= nodes.running.keys():
            fact = f"weather {street.LATITUDE} {street.LONGITUDE}"
            until(lambda: str(day) in str(nodes.read(name, lambda store: store.fact(fact))))
            nodes.catch_up(self._client, [name])
            until(lambda: not psutil.Process(nodes.running[name].pid).children(), _PATIENCE_SECONDS)

    def _note_due(self, today):
        due = []
        if self.now == at(today, 14):
            due = [Job(today + DAY, "clearing")]
        elif self.now == at(today, 6):
            revised = today - (1 + self._final_after) * DAY
            due = [Job(today - DAY, "settlement"), Job(revised, "revision")]
        self._jobs |= {job: None for job in due if job.day >= self.days[0]}

    def _await(self, job):
        """Hold the clock while the daemons work. One that must try again needs it to move on."""
        nodes, day, began = self.nodes, job.day, time.monotonic()
        priced = day in self._served or self.now >= at(day - DAY, 22)
        if SUBSTATION not in nodes.running or (job.kind == "clearing" and not priced):
            return
        while not self._finished(job) and time.monotonic() - began < _NUDGE_SECONDS:
            nodes.check_alive()
            late = self._jobs[job] or {SUBSTATION}
            states = {
                nodes.read(n, lambda s: s.status(day).state) for n in late & nodes.running.keys()
            }
            time.sleep(0.1)
            if states <= {"failed", "postponed"}:
                break
        self._waited[job] += time.monotonic() - began
        assert self._waited[job] < _PATIENCE_SECONDS and self.now < at(day + 6 * DAY), (
            f"the {job.kind} of {day} does not end at {self._jobs.get(job) or SUBSTATION}"
        )

    def _finished(self, job):
        """Whether every daemon that is running has the job's outcome."""
        nodes = self.nodes
        if self._jobs[job] is None:
            if not nodes.read(SUBSTATION, lambda store: store.is_final(job)):
                return False
            market = nodes.read(SUBSTATION, lambda store: store.cleared(job.day)).public.market
            self._jobs[job] = set(market.ids)
        for name in self._jobs[job] & nodes.running.keys():
            if nodes.read(name, lambda store: store.is_final(job)):
                self._jobs[job].remove(name)
                if job.kind == "clearing":
                    self._note_deal(name, job.day)
        if not self._jobs[job]:
            del self._jobs[job]
            self._say(f"{local(self.now):%d %b %H:%M} {job.kind} of {job.day:%d %b} is done")
        return not self._jobs.get(job, set()) & nodes.running.keys()

    def _note_deal(self, name, day):
        if own := self.nodes.read(name, lambda store: store.cleared(day)).own:
            kw, price = own.award.schedule.injection_kw, own.award.price_per_mwh
            self.deals[day][name] = Deal(kw.tolist(), price.tolist(), own.award.reserve_payoff)

    def _invoices(self):
        words = ["invoice", "--state", self.nodes.state(SUBSTATION), "--month", f"{LAST_DAY:%Y-%m}"]
        words.append("--json")

        def ready():
            text = self.nodes.lemd(SUBSTATION, *words, "--preview", check=False)
            found, _ = json.JSONDecoder().raw_decode(text[text.index("{") :])
            return sum(invoice["final"] for invoice in found["invoices"]) == len(MEMBERS)

        until(ready, what="the members' final totals")
        found = json.loads(self.nodes.lemd(SUBSTATION, *words, "--out", self.root / "invoices"))
        return {invoice["node"]: invoice for invoice in found["invoices"]}
