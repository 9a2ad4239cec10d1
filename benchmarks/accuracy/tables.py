"""The tables of docs/accuracy.md, each between `<!-- name -->` and `<!-- end -->`."""

import re
from dataclasses import dataclass
from typing import Any

from benchmarks.accuracy.biases import DAYS
from benchmarks.accuracy.work import Rows

_MARKED = re.compile(r"^<!-- ([\w-]+) -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)

# A heading and a format by the score's key. A list fills the format's fields in order.
_COLUMNS = {
    "stations": ("Stations", "{:.0f}"),
    "gaps": ("Gaps", "{:.0%}"),
    "bias": ("Bias", "{:z.2f}"),
    "rms": ("Map RMS", "{:.2f}"),
    "worst": ("Worst epoch", "{:.2f}"),
    "near": ("Near", "{:.2f}"),
    "dstec": ("dSTEC", "{:.2f}"),
    "slant": ("Shells", "**{:.2f}**"),
    "slant_one": ("One shell", "{:.2f}"),
    "slant_code": ("CODE final", "{:.2f}"),
    "slant_region": ("With the region's layer", "{:.2f}"),
    "coverage": ("Within one sigma, beyond three", "{:.0%}, {:.1%}"),
    "whole_day": ("Map RMS from 00:00", "{:.2f}"),
    "zenith": ("Zenith beyond sigma", "{:.1%}"),
    "dcb": ("DCB, ns", "{:.3f}"),
    "receiver_dcb": ("Receivers, ns", "{:.2f}"),
    "compared": ("Receivers compared", "{:.0f}"),
    "receivers": ("Their RMS, ns", "{:.2f}"),
    "spp": ("SPP, m", "{:.2f}"),
    "spp_0": ("At the newest epoch", "{:.2f}"),
    "spp_1": ("In the next hour", "{:.2f}"),
    "spp_2": ("In the hour after", "{:.2f}"),
    "sigma": ("Mean sigma: near, far", "{:.2f}, {:.2f}"),
    "within": ("Within sigma: near, far", "{:.0%}, {:.0%}"),
    "thirds": ("RMS by thirds of sigma", "{:.2f}, {:.2f}, {:.2f}"),
    "mean": ("Mean VTEC", "{:.1f}"),
    "median_station": ("Median station", "{:.1%}"),
    "worst_station": ("Worst station", "{:.1%}"),
    "ours": ("Ours, ns", "{:.2f}"),
    "cas": ("CAS, ns", "{:.2f}"),
    "lead_2": ("2 h", "{:.2f}"),
    "lead_6": ("6 h", "{:.2f}"),
    "lead_24": ("24 h", "{:.2f}"),
    "lead_within": ("Within sigma", "{:.0%}, {:.0%}, {:.0%}"),
    "half_hours": ("Half hours", "{:.0f}"),
    "hits": ("Hits, from 0.25 rad", "{} of {}"),
    "strong_hits": ("Hits, from 0.5 rad", "{} of {}"),
    "weak_alarms": ("Alerts at 0.1 to 0.25 rad", "{} of {}"),
    "false_alarms": ("False alarms, under 0.1 rad", "{} of {}"),
    "off": ("Difference", "{:+.2f}"),
} | {
    f"{band}_{side}": (f"{name} {side}", "**{:.2f}** {:.2f}/{:.2f}/{:.2f}")
    for band, name in [("north", "North"), ("low", "Low"), ("south", "South")]
    for side in ("west", "east")
}


@dataclass(frozen=True)
class Table:
    corner: str
    columns: str
    rows: dict[str, str]
    """Labels by key."""

    def text(self, results: Rows) -> str:
        keys = self.columns.split()
        lines = [[self.corner, *(_COLUMNS[key][0] for key in keys)], ["---", *["--:"] * len(keys)]]
        for row, label in self.rows.items():
            lines.append([label, *(_cell(key, results.get(row, {}).get(key)) for key in keys)])
        return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _cell(key: str, value: Any) -> str:
    values = value if isinstance(value, list) else [value]
    if not values or None in values:
        return ""
    return _COLUMNS[key][1].format(*values)


def _methods(network: str) -> dict[str, str]:
    return {
        f"{network}/iri": "IRI alone",
        f"{network}/scheme1": "Scheme 1",
        f"{network}/scheme2": "Scheme 2",
        f"{network}/scheme3": "Scheme 3",
        f"{network}/scheme4": "Scheme 4",
        f"{network}/filter-no-iri": "Filter, no IRI",
        f"{network}/filter": "Filter",
    }


_CODE = "CODE final (the reference)"
TABLES = {
    "reference": Table(
        "2020-001, from 06:00",
        "bias rms near dstec dcb spp",
        {
            "real/klobuchar": "Klobuchar",
            "real/iri": "IRI alone",
            "real/replay": "**streamion**",
            "real/final": "streamion, `--final`",
            "real/beihang": "Beihang",
            "real/code": _CODE,
            "next/replay": "**streamion** on 2020-002, whole day",
            "next/code": "CODE final on 2020-002",
        },
    ),
    "first-hours": Table(
        "2020-001", "whole_day", {"real/first-hours": "Real time", "real/final": "`--final`"}
    ),
    "slant": Table(
        "Slant dSTEC",
        "slant slant_region slant_one slant_code coverage",
        {
            "real/replay": "The reference run: 2020-001",
            "next/replay": "Its next day, 2020-002",
            "real/final": "The reference run, `--final`",
            "slant/europe": "Europe, 2018-308",
            "slant/maximum": "Solar maximum, 2025-290",
            "slant/maximum-final": "The same, `--final`",
            "slant/IZAN": "Its IZAN, which is used",
            "slant/auroral": "Auroral, 2023-046",
            "slant/BRST": "2016-001, BRST held out",
            "slant/BRUX": "2016-001, BRUX held out",
            "slant/CEBR": "2016-001, CEBR held out",
        },
    ),
    "now": Table(
        "SPP, m", "spp_0 spp_1 spp_2", {"now/klobuchar": "Klobuchar", "now/ours": "**`ionex/now`**"}
    ),
    "centres": Table("Day", "stations dcb compared receivers", {f"centres/{day}": day for day in DAYS}),
    "sigma": Table(
        "Day", "sigma within thirds zenith", {"real/replay": "2020-001", "next/replay": "2020-002"}
    ),
    "active": Table(
        "Day",
        "stations mean median_station worst_station",
        {f"active/{day}": day for day in ("2011-282", "2015-076", "2024-035")},
    ),
    "roti": Table(
        "Day",
        "half_hours hits strong_hits weak_alarms false_alarms",
        {"roti/2023-045": "2023-045", "roti/2023-046": "2023-046, disturbed"},
    ),
    "biases": Table("2024-010", "ours cas off", {"biases/BELE": "BELE", "biases/DGAR": "DGAR"}),
    "real": Table("2020-001", "stations gaps bias rms worst near dstec dcb spp", _methods("real")),
    "real-positions": Table(
        "2020-001",
        "north_west north_east low_west",
        {"real/klobuchar": "Klobuchar"} | _methods("real") | {"real/code": "CODE final"},
    ),
    "forecast": Table(
        "RMS, TECU",
        "lead_2 lead_6 lead_24 lead_within",
        {
            "forecast/jpl": "**JPL's maps, issued 2000-12-18 to 12-31**",
            "forecast/jpl-yesterday": "The same as yesterday",
            "forecast/storm": "**JPL's maps, due on the storm days**",
            "forecast/storm-yesterday": "The same as yesterday",
            "forecast/filter": "**Through the filter, due on 2020-002**",
            "forecast/filter-live": "The live map",
            "forecast/filter-iri": "IRI alone",
        },
    ),
    "sim205": Table(
        "Simulated, 205 sites", "stations gaps bias rms near dcb receiver_dcb spp", _methods("sim205")
    ),
}


def rewritten(page: str, results: Rows) -> str:
    return _MARKED.sub(
        lambda found: f"<!-- {found[1]} -->\n{TABLES[found[1]].text(results)}<!-- end -->", page
    )
