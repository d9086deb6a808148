"""What goes wrong in the street, and when."""

from dataclasses import dataclass

from harness.pilot.street import JOINER, LAST_DAY, SUBSTATION, at


@dataclass(frozen=True)
class Mishap:
    """It lasts from `start` to `end`, in seconds since the epoch."""

    kind: str
    node: str | None
    start: int
    end: int


# What happens, to whom, at which hour and for how many, and on which day of the month: in a run of
# the whole month, and in one of its last three days.
_CALENDAR = [
    ("joins", JOINER, 16, 8, 11, 28),
    ("prices are late", None, 12, 5.5, 4, 29),
    ("prices are partial", None, 12, 3, 9, None),
    ("price service is down", None, 11, 7, 16, 30),
    ("prices miss the day", None, 12, 14, 19, None),
    ("broker is down", None, 16, 4, 6, 30),
    ("broker is down", None, 22, 10, 22, None),
    ("silent", "ben", 21, 6, 2, 29),
    ("silent", "cas", 10, 40, 13, None),
    ("silent", SUBSTATION, 8, 5, 24, None),
    ("zeros", "eli", 10, 2, 8, 29),
    ("stuck", "dee", 1, 3, 31, 31),
    ("new meter", "ann", 11, 1, 15, 31),
    ("reboot", "cas", 7, 1, 3, 30),
    ("reboot", SUBSTATION, 19, 1, 10, 29),
    ("reboot in a clearing", "ann", 14, 0, 17, None),
    ("reboot", "dee", 13, 3, 20, None),
    # A node that is away at a revision cannot bring its corrections, and this day has none.
    ("reboot", "fay", 4, 4, 27, None),
    ("reboot", SUBSTATION, 13, 3, 28, None),
    ("lost disk", "ann", 9, 2, 21, 30),
    ("early trip", "dee", 10, 0, 7, None),
    ("early trip", "dee", 20, 0, 27, 29),
    ("battery is taken out", "cas", 9, 26, 24, None),
]


def mishaps(days):
    """Those of a run of the month's last `days` days."""
    found = []
    for kind, node, hour, hours, in_month, in_three in _CALENDAR:
        number = in_three if days <= 3 else in_month
        if kind == "joins" or (number and number > LAST_DAY.day - days):
            start = at(LAST_DAY.replace(day=max(number, LAST_DAY.day - days)), hour)
            found.append(Mishap(kind, node, start, start + round(3600 * hours)))
    return found
