"""An alert step in words, for a phone's screen."""

import re
from typing import NamedTuple

from streamion.gnss.time import MINUTE_MS, parse_utc
from streamion.outputs.targets import SERVICE, SUMMARY, TEST_ID
from streamion.payloads import Payload


class Kind(NamedTuple):
    name: str
    layer: str
    """The page's layer that shows it."""
    effect: str


KINDS = {
    "high_tec": Kind(
        "high TEC", "vtec", "Single-frequency positions may be off by metres, most of all in height."
    ),
    "tec_departure": Kind(
        "ionospheric storm",
        "departure",
        "Broadcast ionosphere models are off: single-frequency errors grow, and RTK may be slow to fix.",
    ),
    "roti": Kind(
        "irregularities", "roti", "Expect cycle slips and loss of lock: RTK and PPP may lose their fix."
    ),
    "flare": Kind(
        "solar flare", "vtec", "Delays jump on the sunlit side for some minutes, and receivers may slip."
    ),
    "gradient": Kind(
        "steep gradient", "gradient", "RTK may be slow to fix or fix wrongly: keep baselines short."
    ),
}

_NAMED_STATIONS = 5
_LISTED_ALERTS = 8  # PagerDuty takes 1024 characters
_MAX_MESSAGE_LENGTH = 600
_LOOK_ALIKES = str.maketrans("<>*`[]~|\\", "\u2039\u203a\u2217\u02cb()\u223c\u2223\u2216")
_INVISIBLE = "\u200b"


def title(step: Payload) -> str:
    """Like `Severe ionospheric storm: europe`."""
    if step["id"] == TEST_ID:
        return "Test alert from streamion"
    if step["kind"] == SUMMARY:
        count = len(step["ended"])
        text = f"{count} alerts have" if count > 1 else "An alert has"
        text += " ended while no message got through"
    elif step["kind"] == SERVICE:
        text = "A problem of streamion is over" if step["state"] == "clear" else "streamion has a problem"
    else:
        name, severity = KINDS[step["kind"]].name, step["severity"]
        what = {"start": f"{severity.capitalize()} {name}", "update": f"Update, {severity} {name}"}
        text = f"{what.get(step['state'], f'Cleared, {name}')}: {_region(step['where'])}"
    return inert("SIMULATED: " * step["simulated"] + text)


def body(step: Payload, page_url: str) -> str:
    """What, where, since when, what it means for GNSS users, and a link to that view of the page."""
    lines, link = [step.get("message", "")[:_MAX_MESSAGE_LENGTH]], page_url
    if step["kind"] == SUMMARY:
        lines = _list_of_ended(step["ended"])
    elif step["kind"] == SERVICE:
        lines.append(_period(step))
    elif step["id"] != TEST_ID:
        kind, where = KINDS[step["kind"]], step["where"]
        lines += [_place(where), _period(step), *[kind.effect] * (step["state"] != "clear")]
        spot = f"{where['lat_deg']:g},{where['lon_deg']:g}"
        link += f"#layer={kind.layer}&time={step['time']}&place={spot}&view={spot},{_zoom(where)}"
    return "\n".join([*map(inert, lines), *[link] * bool(page_url)])


def inert(text: str) -> str:
    """One line that reads the same, in which no chat service finds markup or a mention."""
    text = " ".join(text.split()).translate(_LOOK_ALIKES).replace("@", "@" + _INVISIBLE)
    return re.sub(r"(?<![^\W_])_|_(?![^\W_])", f"{_INVISIBLE}_{_INVISIBLE}", text)  # a_b is no emphasis


def coordinates(where: Payload) -> str:
    lat_deg, lon_deg = where["lat_deg"], where["lon_deg"]
    return f"{abs(lat_deg):.0f}°{'NS'[lat_deg < 0]} {abs(lon_deg):.0f}°{'EW'[lon_deg < 0]}"


def duration(span_ms: int) -> str:
    hours, minutes = divmod(round(span_ms / MINUTE_MS), 60)
    return f"{hours} h" + f" {minutes} min" * bool(minutes) if hours else f"{minutes} min"


def _list_of_ended(steps: list[Payload]) -> list[str]:
    """The severe ones first, and then the newest."""
    steps = sorted(steps, key=lambda step: (step["severity"] == "severe", step["time"]), reverse=True)
    lines = []
    for step in steps[:_LISTED_ALERTS]:
        if step["kind"] == SERVICE:
            what = f"Problem of streamion: {step['problem'][:60]}"
        else:
            what = f"{step['severity'].capitalize()} {KINDS[step['kind']].name}: {_region(step['where'])}"
        lines.append(f"{what}. {_period(step)}")
    if more := len(steps[_LISTED_ALERTS:]):
        lines.append(f"And {more} more.")
    return lines


def _region(where: Payload) -> str:
    return ", ".join(where["regions"][:3]) or coordinates(where)


def _place(where: Payload) -> str:
    stations, more = where["stations"][:_NAMED_STATIONS], len(where["stations"]) > _NAMED_STATIONS
    parts = [f"Worst at {coordinates(where)}"]
    parts += [f"it touches {', '.join(where['regions'][:8])}"] * bool(where["regions"])
    parts += [f"near {', '.join(stations)}{' and others' * more}"] * bool(stations)
    return "; ".join(parts) + "."


def _period(step: Payload) -> str:
    since = str(step["started"])[:16].replace("T", " ")
    lasted = duration(parse_utc(step["time"]) - parse_utc(step["started"]))
    if step["state"] == "clear":
        return f"It began {since} UTC and lasted {lasted}."
    return f"Since {since} UTC" + f" ({lasted} so far)" * bool(step["state"] == "update") + "."


def _zoom(where: Payload) -> int:
    """So that the page shows about twice the alert's box."""
    width_deg = (where["east_deg"] - where["west_deg"]) % 360 or 360
    return max(1, min(6, int(180 / max(width_deg, 2 * (where["north_deg"] - where["south_deg"])))))
