"""What a finished pilot shows, and where it falls short."""

from collections import Counter

from harness.pilot import street
from harness.pilot.plain_bill import Tariffs, owed, owed_alone
from harness.pilot.street import DAY, JOINER, MEMBERS, SUBSTATION

MOST_MB = 200
_TARIFFS = Tariffs(street.IMPORT_TARIFF, street.EXPORT_TARIFF, street.LOCAL_FEE)
_CRASHES = ("unexpected error", "the session crashed")


def _plain_day(pilot, day):
    """What each member owes for a day, and what it would with no community."""
    seconds, deals = pilot.step_seconds, dict(pilot.deals[day])
    true_kw = {
        name: [3.6 * home.meter.true_wh[t] / seconds for t in street.step_starts(day, seconds)]
        for name, home in pilot.feeder.homes.items()
        if name != JOINER or day >= pilot.joined
    }
    missed = any(
        m.kind == "prices miss the day" and m.start < street.at(day) < m.end for m in pilot.mishaps
    )
    spot = street.spot(day - DAY if missed else day, seconds)
    later, substation = street.regulation(day, seconds), deals.pop(SUBSTATION)
    return (
        owed(true_kw, deals, substation, spot, later, _TARIFFS, seconds / 3600),
        owed_alone(true_kw, spot, _TARIFFS, seconds / 3600),
    )


def plain_month(pilot):
    """What each member owes for the month, and what it would with no community."""
    plain, alone = Counter(), Counter()
    for day in pilot.days:
        for total, amounts in zip((plain, alone), _plain_day(pilot, day), strict=True):
            total.update(amounts)
    return plain, alone


def _car_shortfalls_kwh(pilot):
    home = pilot.feeder.homes["dee"]
    return {
        day: (street.EARLY_KWH if day in home.early_days else street.DEPARTURE_KWH) - kwh
        for day, kwh in home.departures.items()
    }


def _logged(pilot, text):
    return [e for name in pilot.nodes.ports for e in pilot.nodes.events(name) if e["event"] == text]


def faults(pilot):
    plain, _ = plain_month(pilot)
    found = [
        f"{name}'s invoice is {invoice['net']:.2f}, and it owes {plain[name]:.4f}"
        for name in MEMBERS
        if abs((invoice := pilot.invoices[name])["net"] - plain[name]) > 0.01
    ]
    found += [f"a daemon crashed: {event}" for text in _CRASHES for event in _logged(pilot, text)]
    found += [f"{n} took {mb:.0f} MB" for n, mb in pilot.nodes.peak_mb.items() if mb > MOST_MB]
    found += ["no reserve signal was sent"] * (not any(pilot.signals_kw))
    # A cap may hold the car back a little.
    found += [
        f"the car left {kwh:.1f} kWh short on {day}"
        for day, kwh in _car_shortfalls_kwh(pilot).items()
        if kwh > 1
    ]
    return found


def summary(pilot):
    plain, alone = plain_month(pilot)
    yield f"{'':6}{'Invoice':>10}{'Plain':>10}{'Apart':>10}{'Alone':>10}{'Corrected steps':>17}"
    for name in MEMBERS:
        net = pilot.invoices[name]["net"]
        amounts = f"{net:10.2f}{plain[name]:10.4f}{net - plain[name]:10.4f}{alone[name]:10.2f}"
        yield f"{name:6}{amounts}{pilot.operator.corrected[name]:17}"
    steered = sum((home.steered for home in pilot.feeder.homes.values()), Counter())
    signalled = sum(map(bool, pilot.signals_kw)) / len(pilot.signals_kw)
    yield f"The lines lost {pilot.feeder.lost_kwh:.0f} kWh."
    yield f"Devices had a setpoint {steered[True] / steered.total():.0%} of the time."
    yield f"The reserve signal was not zero {signalled:.0%} of the time."
    yield f"The car left at most {max(_car_shortfalls_kwh(pilot).values()):.2f} kWh short."
    for name, mb in pilot.nodes.peak_mb.items():
        yield f"{name} took {mb:.0f} MB at its peak."
