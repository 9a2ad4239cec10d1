"""An alert step in words, for a phone's screen."""

import re
from typing import NamedTuple

from streamion.alerts.places import in_words
from streamion.gnss.time import MINUTE_MS, parse_utc
from streamion.outputs.targets import SERVICE, SUMMARY, TEST_ID
from streamion.payloads import Payload


class Wording(NamedTuple):
    """What messages call a kind of alert, and what it means for GNSS users."""

    name: str
    layer: str
    """The page's layer that shows it."""
    effect: str


KINDS = {
    "high_tec": Wording(
        "high TEC", "vtec", "Single-frequency positions may be off by metres, most of all in height."
    ),
    "tec_departure": Wording(
        "ionospheric storm",
        "departure",
        "Broadcast ionosphere models are off: single-frequency errors grow, and RTK may be slow to fix.",
    ),
    "roti": Wording(
        "irregularities", "roti", "Expect cycle slips and loss of lock: RTK and PPP may lose their fix."
    ),
    "flare": Wording(
        "solar flare", "vtec", "Delays jump on the sunlit side for some minutes, and receivers may slip."
    ),
    "gradient": Wording(
        "steep gradient", "gradient", "RTK may be slow to fix or fix wrongly: keep baselines short."
    ),
}

_NAMED_STATIONS = 5
_LISTED_ALERTS = 8  # PagerDuty takes 1024 characters
_MAX_MESSAGE_LENGTH = 600
_LOOK_ALIKES = str.maketrans("<>*`[]~|\\", "\u2039\u203a\u2217\u02cb()\u223c\u2223\u2216")
_INVISIBLE = "\u200b"


def title(step: Payload) -> str:
    """A message's title, like `Severe ionospheric storm: europe`."""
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
    return inert(f"SIMULATED: {text}" if step["simulated"] else text)


def body(step: Payload, page_url: str) -> str:
    """What, where, since when, what it means for GNSS users, and a link to that view of the page."""
    lines, link = [step.get("message", "")[:_MAX_MESSAGE_LENGTH]], page_url
    if step["kind"] == SUMMARY:
        lines = _list_of_ended(step["ended"])
    elif step["kind"] == SERVICE:
        lines.append(_period(step))
    elif step["id"] != TEST_ID:
        kind, where = KINDS[step["kind"]], step["where"]
        lines += [_place(where), _period(step)]
        if step["state"] != "clear":
            lines.append(kind.effect)
        spot = f"{where['lat_deg']:g},{where['lon_deg']:g}"
        link += f"#layer={kind.layer}&time={step['time']}&place={spot}&view={spot},{_zoom(where)}"
    text = "\n".join(map(inert, lines))
    return f"{text}\n{link}" if page_url else text


def inert(text: str) -> str:
    """One line that reads the same, in which no chat service finds markup or a mention."""
    text = " ".join(text.split()).translate(_LOOK_ALIKES).replace("@", "@" + _INVISIBLE)
    return re.sub(r"(?<![^\W_])_|_(?![^\W_])", f"{_INVISIBLE}_{_INVISIBLE}", text)  # a_b is no emphasis


def coordinates(where: Payload) -> str:
    return in_words(where["lat_deg"], where["lon_deg"])


def duration(span_ms: int) -> str:
    hours, minutes = divmod(round(span_ms / MINUTE_MS), 60)
    if not hours:
        return f"{minutes} min"
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"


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
    text = f"Worst at {coordinates(where)}"
    if regions := where["regions"]:
        text += f"; it touches {', '.join(regions[:8])}"
    if stations := where["stations"]:
        text += f"; near {', '.join(stations[:_NAMED_STATIONS])}"
    return f"{text} and others." if len(stations) > _NAMED_STATIONS else f"{text}."


def _period(step: Payload) -> str:
    since = str(step["started"])[:16].replace("T", " ")
    lasted = duration(parse_utc(step["time"]) - parse_utc(step["started"]))
    if step["state"] == "clear":
        return f"It began {since} UTC and lasted {lasted}."
    return f"Since {since} UTC ({lasted} so far)." if step["state"] == "update" else f"Since {since} UTC."


def _zoom(where: Payload) -> int:
    """The zoom at which the page shows about twice the alert's box."""
    width_deg = (where["east_deg"] - where["west_deg"]) % 360 or 360
    return max(1, min(6, int(180 / max(width_deg, 2 * (where["north_deg"] - where["south_deg"])))))
