"""Made-up deliveries in the standard formats, written from their specifications."""

import io
import zipfile
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from xml.sax.saxutils import escape
from zoneinfo import ZoneInfo

import numpy as np

ZONE = ZoneInfo("Europe/Berlin")
BRISBANE = ZoneInfo("Australia/Brisbane")


class Step(NamedTuple):
    start: datetime
    end: datetime
    kwh: float
    substitute: bool


class Flow(NamedTuple):
    point: str
    fed_in: bool
    steps: list[Step]


def day_steps(first, days=1, minutes=15, seed=0, zone=ZONE, substitutes=()):
    start, end = (
        int(datetime(*(first + timedelta(n)).timetuple()[:3], tzinfo=zone).timestamp())
        for n in (0, days)
    )
    edges = [datetime.fromtimestamp(t, zone) for t in range(start, end + 1, 60 * minutes)]
    kwh = (np.random.default_rng(seed).integers(1, 2000, len(edges) - 1) / 1000).tolist()
    return [Step(edges[n], edges[n + 1], kwh[n], n in substitutes) for n in range(len(kwh))]


def _minutes(steps):
    return round(steps[0].end.timestamp() - steps[0].start.timestamp()) // 60


def _utc(time):
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def nem12(flows, updated="20250101000000"):
    """The steps must be in Brisbane's time, which is the market's."""
    lines = ["100,NEM12,202501010000,FROM,TO"]
    for flow in flows:
        fitted = "".join("B1" if f.fed_in else "E1" for f in flows if f.point == flow.point)
        suffix, minutes = "B1" if flow.fed_in else "E1", _minutes(flow.steps)
        lines.append(f"200,{flow.point},{fitted},1,{suffix},N1,77,kWh,{minutes},")
        count = 1440 // minutes
        for first in range(0, len(flow.steps), count):
            day = flow.steps[first : first + count]
            mixed = any(step.substitute for step in day)
            values = ",".join(str(step.kwh) for step in day)
            lines.append(f"300,{day[0].start:%Y%m%d},{values},{'AV'[mixed]},,,{updated},")
            if mixed:
                lines += [
                    f"400,{n},{n},{'S14,9' if step.substitute else 'A,'},"
                    for n, step in enumerate(day, 1)
                ]
    return "\r\n".join([*lines, "900", ""])


def mscons(flows, issued="202501010000", utc=True):
    def stamp(time):
        time = time.astimezone(UTC) if utc else time
        return f"{time:%Y%m%d%H%M}?{time:%z}"[:-2] + ":303"

    segments = ["UNB+UNOC:3+1:500+2:500+250101:0000+1++TL"]
    for number, flow in enumerate(flows, 1):
        own = [f"UNH+{number}+MSCONS:D:04B:UN:2.4c", "BGM+7+1+9", f"DTM+137:{issued}?+00:303"]
        own += ["UNS+D", "NAD+DP", f"LOC+172+{flow.point}", "LIN+1"]
        own.append(f"PIA+5+1-1?:{1 + flow.fed_in}.29.0:SRW")
        for step in flow.steps:
            own.append(f"QTY+{67 if step.substitute else 220}:{step.kwh}")
            own += [f"DTM+163:{stamp(step.start)}", f"DTM+164:{stamp(step.end)}"]
        segments += [*own, f"UNT+{len(own) + 1}+{number}"]
    return "UNA:+.? '" + "'".join([*segments, f"UNZ+{len(flows)}+1", ""])


def sdat(flows, created="2025-01-01T00:00:00Z", product="8716867000030"):
    def tag(name, *content):
        return f"<rsm:{name}>{''.join(map(str, content))}</rsm:{name}>"

    def block(flow):
        edges = tag("StartDateTime", _utc(flow.steps[0].start))
        edges += tag("EndDateTime", _utc(flow.steps[-1].end))
        kind = "Production" if flow.fed_in else "Consumption"
        code = f'<rsm:ebIXCode schemeAgencyID="9">{product}</rsm:ebIXCode>'
        return tag(
            "MeteringData",
            tag("Interval", edges),
            tag("Resolution", tag("Resolution", _minutes(flow.steps)), tag("Unit", "MIN")),
            tag(f"{kind}MeteringPoint", tag("VSENationalID", escape(flow.point))),
            tag("Product", tag("ID", code), tag("MeasureUnit", "KWH")),
            *(
                tag(
                    "Observation",
                    tag("Position", tag("Sequence", n)),
                    tag("Volume", step.kwh),
                    tag("Condition", 56) * step.substitute,
                )
                for n, step in enumerate(flow.steps, 1)
            ),
        )

    document = tag("InstanceDocument", tag("Creation", created), tag("Status", 9))
    content = tag("ValidatedMeteredData_HeaderInformation", document) + "".join(map(block, flows))
    root = "rsm:ValidatedMeteredData_16"
    return f'<{root} xmlns:rsm="http://www.strom.ch">{content}</{root}>'


def eda_rows(flows):
    """The sheet `Energiedaten`, with a column of quality behind each of values."""
    drawn = ["Gesamtverbrauch lt. Messung (bei Teilnahme gem. Erzeugung) [KWH]"]
    drawn += ["Anteil gemeinschaftliche Erzeugung [KWH]"]
    fed_in = ["Gesamte gemeinschaftliche Erzeugung [KWH]", "Gesamt/Überschusserzeugung [KWH]"]
    labels = ["MeteringPointId", "Energydirection", "MeterCode", "Spaltensumme / minimale Qualität"]
    columns = [labels + [f"{step.start:%d.%m.%Y %H:%M}" for step in flows[0].steps]]
    for flow in [*flows, flows[0]._replace(point="TOTAL")]:
        way = "GENERATION" if flow.fed_in else "CONSUMPTION"
        for share, name in zip((1, 0.25), fed_in if flow.fed_in else drawn, strict=True):
            values = [share * step.kwh for step in flow.steps]
            columns.append([flow.point, way, name, round(sum(values), 3), *values])
            columns.append(["MM", "", "", "L1", *(f"L{1 + s.substitute}" for s in flow.steps)])
    return [["Ein Hinweis"], *map(list, zip(*columns, strict=True))]


def eda(flows):
    return "\n".join(";".join(map(str, row)) for row in eda_rows(flows))


def consumption_record(flows):
    def process(flow):
        entries = "".join(
            f"<EP><DTF>{s.start.isoformat()}</DTF><DTT>{s.end.isoformat()}</DTT>"
            f"<MM>L{1 + s.substitute}</MM><BQ>{s.kwh}</BQ></EP>"
            for s in flow.steps
        )
        code = f"1-1:{1 + flow.fed_in}.9.0"
        return (
            f"<ProcessDirectory><MeteringPoint>{flow.point}</MeteringPoint><Energy>"
            f'<EnergyData MeterCode="{code} G.01" UOM="KWH">{entries}</EnergyData>'
            f'<EnergyData MeterCode="1-1:2.9.0 G.02" UOM="KWH">{entries}</EnergyData>'
            "</Energy></ProcessDirectory>"
        )

    return f"<ConsumptionRecord>{''.join(map(process, flows))}</ConsumptionRecord>"


def green_button(flows, kind="<commodity>1</commodity>", service=0):
    entries = []
    for number, flow in enumerate(flows):
        place = f"UsagePoint/{flow.point}"
        meter = f"{place}/MeterReading/{number}"
        readings = "".join(
            "<IntervalReading>"
            + "<ReadingQuality><quality>8</quality></ReadingQuality>" * s.substitute
            + f"<timePeriod><duration>{60 * _minutes(flow.steps)}</duration>"
            f"<start>{s.start.timestamp():.0f}</start></timePeriod>"
            f"<value>{round(1000 * s.kwh)}</value></IntervalReading>"
            for s in flow.steps
        )
        entries += [
            f'<link rel="self" href="{place}"/><content><UsagePoint><ServiceCategory>'
            f"<kind>{service}</kind></ServiceCategory></UsagePoint></content>",
            f'<link rel="self" href="{meter}"/><link rel="related" href="ReadingType/{number}"/>'
            "<content><MeterReading/></content>",
            f'<link rel="self" href="ReadingType/{number}"/><content><ReadingType>{kind}<uom>72'
            f"</uom><flowDirection>{19 if flow.fed_in else 1}</flowDirection></ReadingType>"
            "</content>",
            f'<link rel="self" href="{meter}/IntervalBlock/1"/>'
            f"<content><IntervalBlock>{readings}</IntervalBlock></content>",
        ]
    return f"<feed>{''.join(f'<entry>{entry}</entry>' for entry in entries)}</feed>"


def entsoe(auctions):
    """Each auction is a contract type, a sequence or None, and steps whose kWh are prices."""

    def series(contract, sequence, steps):
        name = "classificationSequence_AttributeInstanceComponent.position"
        points = "".join(
            f"<Point><position>{n}</position><price.amount>{s.kwh}</price.amount></Point>"
            for n, s in enumerate(steps, 1)
        )
        return (
            "<TimeSeries><in_Domain.mRID>ZONE</in_Domain.mRID><curveType>A03</curveType>"
            f"<contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type>"
            "<currency_Unit.name>EUR</currency_Unit.name>"
            "<price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
            + (f"<{name}>{sequence}</{name}>" if sequence else "")
            + f"<Period><timeInterval><start>{_utc(steps[0].start)}</start>"
            f"<end>{_utc(steps[-1].end)}</end></timeInterval>"
            f"<resolution>PT{_minutes(steps)}M</resolution>{points}</Period></TimeSeries>"
        )

    content = "".join(series(*auction) for auction in auctions)
    return f"<Publication_MarketDocument>{content}</Publication_MarketDocument>"


METER_FORMATS = {
    maker.__name__: maker for maker in (nem12, mscons, sdat, eda, consumption_record, green_button)
}


def ods_content(rows, extra=""):
    def cell(value):
        if isinstance(value, datetime):
            return f'<t:table-cell o:value-type="date" o:date-value="{value.isoformat()}"/>'
        if isinstance(value, timedelta):
            hours, minutes = divmod(int(value.total_seconds()) // 60, 60)
            return f'<t:table-cell o:value-type="time" o:time-value="PT{hours}H{minutes}M00S"/>'
        if isinstance(value, float):
            return f'<t:table-cell o:value-type="float" o:value="{value}"><p>0</p></t:table-cell>'
        note = "<o:annotation><p>a comment</p></o:annotation>"
        return f'<t:table-cell o:value-type="string">{note}<p>{escape(value)}</p></t:table-cell>'

    padding = '<t:table-cell t:number-columns-repeated="16000"/>'
    body = "".join(f"<t:table-row>{''.join(map(cell, row))}{padding}</t:table-row>" for row in rows)
    body += f'{extra}<t:table-row t:number-rows-repeated="1048000">{padding}</t:table-row>'
    return f'<o:content xmlns:o="o" xmlns:t="t"><t:table t:name="One">{body}</t:table></o:content>'


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()
