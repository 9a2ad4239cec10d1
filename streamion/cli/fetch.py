"""`streamion fetch`."""

import re
import shlex
import signal
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, BadParameter, Option

from streamion.cli import options
from streamion.cli.options import Best, Names, Near, Within, split_list
from streamion.cli.terminal import UNREADABLE_INPUT, progress_bar, say

if TYPE_CHECKING:
    from streamion.commands.fetch import Fetched, Item

GROUPS = ("obs", "orbits", "maps", "biases", "indices")
MAX_DAYS = 366
_FIRST_DAY = date(1992, 1, 1)


def fetch(
    day: Annotated[str, Argument(metavar="DAY", help="Like 2024-05-10 or 2024-131, or yesterday. In UTC.")],
    last_day: Annotated[str | None, Argument(metavar="[LAST_DAY]", help="The last day of a span.")] = None,
    name: Names = None,
    near: Near = "",
    within: Within = None,
    best: Best = None,
    only: Annotated[
        list[str] | None,
        Option(metavar="KIND,...", help=f"Any of {', '.join(GROUPS)}.", show_default="obs,orbits"),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where the files go.", show_default="a folder named after the day"),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML config with [[archives]] or positions of your own.")
    ] = None,
) -> None:
    """Download observations, orbits and more from public archives, for `streamion replay`."""
    from streamion.commands.fetch import fetch as download

    days, groups = _days(day, last_day), _groups(only)
    choice = options.station_choice(name, near, within, best)
    out = out or Path("_".join(dict.fromkeys([str(days[0]), str(days[-1])])))
    settings = options.make_config(config)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with progress_bar() as progress:
            fetched = download(days, groups, choice, out, settings, progress)
    except KeyboardInterrupt:
        say("Stopped. The same command gets the rest.")
        raise typer.Exit(1) from None
    raise typer.Exit(_report(fetched, groups, out))


def _days(first: str, last: str | None) -> list[date]:
    first_day, last_day = _day(first), _day(last or first)
    count = (last_day - first_day).days + 1
    if count < 1:
        raise BadParameter(f"the last day, {last_day}, is before the first, {first_day}")
    if count > MAX_DAYS:
        raise BadParameter(f"{count} days are more than the limit of {MAX_DAYS} for one call")
    return [first_day + timedelta(later) for later in range(count)]


def _day(text: str) -> date:
    today, word = datetime.now(UTC).date(), text.strip().lower()
    if word in ("today", "yesterday"):
        return today - timedelta(word == "yesterday")
    word = re.sub("[/.]", "-", word)
    form = "%Y%m%d" if re.fullmatch(r"\d{8}", word) else "%Y-%m-%d"
    if re.fullmatch(r"\d{4}-\d{3}", word):
        form = "%Y-%j"
    try:
        day = datetime.strptime(word, form).date()
    except ValueError:
        day = None
    if day is None or day.year != int(word[:4]):  # strptime takes day 366 of any year
        raise BadParameter(f"{text!r} is not a day like 2024-05-10, 2024-131 or yesterday")
    if not _FIRST_DAY <= day <= today:
        raise BadParameter(
            f"the archives have no data of {day}: they reach from {_FIRST_DAY.year} to {today}"
        )
    return day


def _groups(only: list[str] | None) -> tuple[str, ...]:
    groups = split_list(",".join(only).lower()) if only else GROUPS[:2]
    if not groups or set(groups) - set(GROUPS):
        raise BadParameter(f"choose from {', '.join(GROUPS)}", param_hint="--only")
    return groups


def _report(fetched: "Fetched", groups: tuple[str, ...], out: Path) -> int:
    """Say what was fetched and what is missing. Returns the exit status."""
    for group in GROUPS:
        files = {found.url: found for item in fetched.items if item.group == group for found in item.files}
        if files:
            new = Counter(found.source.archive for found in files.values() if found.downloaded)
            counts = [f"{count} downloaded from {archive}" for archive, count in new.items()]
            counts += [f"{len(files) - new.total()} here already"] * (len(files) > new.total())
            say(f"{group.capitalize() + ':':12}{', '.join(counts)}")
    missing = [item for item in fetched.items if not item.files]
    detours = (miss for item in fetched.items if item.files for miss in item.misses if not miss.absent)
    for note in dict.fromkeys([*fetched.notes, *map(str, detours)]):
        say(f"Note:       {note}")
    for item in missing:
        _say_missing(item)
    if not fetched.is_usable(groups):
        say(
            "No day has both observations and orbits."
            if len(missing) < len(fetched.items)
            else "Nothing was fetched."
        )
        return 1
    replay = f" Next: streamion replay {shlex.quote(str(out))}" * ({"obs", "orbits"} <= set(groups))
    say(f"The files are in {out}, and {fetched.credits.name} there names their providers.{replay}")
    return UNREADABLE_INPUT if missing else 0


def _say_missing(item: "Item") -> None:
    """A line for each folder and reason: the first address that was tried there."""
    what = f"observations of {item.what}" if item.group == "obs" and item.day else item.what
    if item.day:
        young = (datetime.now(UTC).date() - item.day).days <= 1
        what += f" for {item.day}" + ", perhaps not published yet" * young
    say(f"Missing:    {what}")
    places: dict[tuple[str, str], list[str]] = {}
    for miss in item.misses:
        places.setdefault((miss.url.rpartition("/")[0], miss.reason), []).append(miss.url)
    for (_, reason), urls in places.items():
        others = len(set(urls)) - 1
        say(f"  {urls[0]}{f' and {others} more there' * bool(others)}: {reason}")
