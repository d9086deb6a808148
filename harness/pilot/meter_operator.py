"""The operator's corrections, which are the only files that anyone writes while the pilot runs."""

from collections import Counter, defaultdict

from harness.pilot import street
from harness.pilot.street import SUBSTATION, local


class MeterOperator:
    """It sends the true readings of the steps around a mishap, and of no others."""

    def __init__(self, nodes, feeder, step_seconds):
        self._nodes, self._feeder, self._seconds = nodes, feeder, step_seconds
        self._doubted, self.corrected = defaultdict(list), Counter()

    def doubt(self, name, start, end):
        self._doubted[name].append((start - self._seconds, end))

    def deliver(self, day):
        starts = street.step_starts(day, self._seconds)
        for name, spans in self._doubted.items():
            true_wh = self._feeder.meters[name].true_wh
            steps = [start for start in starts if any(a <= start <= b for a, b in spans)]
            rows = {start: [-3.6 * true_wh[start] / self._seconds] for start in steps}
            if rows and self._nodes.folder(name).exists():
                self._append(name, f"nodes/{name}.meter.csv", "time,kw", rows)
                self.corrected[name] += len(rows)
        prices = dict(zip(starts, street.regulation(day, self._seconds), strict=True))
        self._append(SUBSTATION, "prices.csv", "time,up,down", prices)

    def _append(self, name, file, header, rows):
        with (self._nodes.folder(name) / file).open("a") as table:
            table.write(f"{header}\n" * (table.tell() == 0))
            for start, values in rows.items():
                print(local(start).isoformat(), *(f"{v:.4f}" for v in values), sep=",", file=table)
