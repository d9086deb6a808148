"""The result port on files: each day's schedule, statement and transcript, in `STATE/out/DAY`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from lemd.formats.market_file import format_market
from lemd.formats.output import json_text, replace_file
from lemd.formats.profile_file import format_profile
from lemd.market.public import MarketDay
from lemd.market.result import Statement
from lemd.market.timeline import Day, Profile
from lemd.records.market import caps_data
from lemd.records.plan import Plan, schedule_data
from lemd.records.statement import STATEMENT, StatementFile
from lemd.records.transcript import TRANSCRIPT, Transcript
from lemd.transport.identity import copy_certificates

# Draws a statement as HTML.
Page = Callable[[Statement], str]


@dataclass(frozen=True, eq=False)
class Outbox:
    """`public` is the market folder, whose certificates go with each transcript."""

    state: Path
    node: str
    page: Page | None = None
    public: Path | None = None

    def path(self, day: date, name: str) -> Path:
        return self.state / "out" / str(day) / name

    def _write(self, day: date, name: str, text: str) -> None:
        (self.state / "out").mkdir(mode=0o700, exist_ok=True)
        replace_file(self.path(day, name), text, 0o600)

    def has_schedule(self, day: date) -> bool:
        return self.path(day, "schedule.json").exists()

    def schedule(self, day: Day, plan: Plan) -> None:
        caps = {name: np.array(kw, dtype=float) for name, kw in caps_data(plan.schedule).items()}
        columns = plan.columns | caps
        for name, asset in plan.schedule.assets.items():
            columns |= {f"{name}_kw": asset.power_kw, f"{name}_participation": asset.participation}
            if asset.level is not None:
                columns[f"{name}_level"] = asset.level
        table = format_profile(Profile.of_days([day], columns), day.zone)
        self._write(day.date, "schedule.csv", table)
        self._write(day.date, "schedule.json", json_text(schedule_data(self.node, day, plan)))

    def transcript(self, public: MarketDay, transcript: Transcript) -> None:
        text = json_text(TRANSCRIPT.write(transcript))
        if not transcript.header.is_final:
            self._write(public.day.date, "transcript-provisional.json", text)
        self._write(public.day.date, "transcript.json", text)
        self._write(public.day.date, "market.toml", format_market(public.market))
        if self.public:
            copy_certificates(self.public, self.path(public.day.date, ""), public.market.ids)

    def statement(self, statement: Statement, file: StatementFile) -> None:
        if self.page:
            self._write(file.day, "statement.html", self.page(statement))
        text = json_text(STATEMENT.write(file))
        if not file.final:
            self._write(file.day, "statement-provisional.json", text)
        self._write(file.day, "statement.json", text)
