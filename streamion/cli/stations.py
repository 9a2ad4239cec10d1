"""`streamion stations`: what a caster offers."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamion.cli.options import Near, Within, place_deg, split_list
from streamion.cli.terminal import say

if TYPE_CHECKING:
    from streamion.formats.sourcetable import Mountpoint

_WIDEST_COLUMN = 32


def stations(
    caster: Annotated[str, typer.Argument(help="ntrip://HOST:PORT, perhaps with a login and a /PATTERN.")],
    best: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Pick the N stations with the widest coverage.")
    ] = None,
    name: Annotated[str, typer.Option(metavar="NAME,...", help="Only these stations or patterns.")] = "",
    exclude: Annotated[str, typer.Option(metavar="NAME,...", help="Not these stations or patterns.")] = "",
    country: Annotated[str, typer.Option(metavar="DEU,...", help="Only these countries.")] = "",
    near: Near = "",
    within: Within = None,
    everything: Annotated[bool, typer.Option("--all", help="Also list what is left out, and why.")] = False,
    urls: Annotated[
        bool, typer.Option("--urls", help="Print only addresses, one a line, without login.")
    ] = False,
    ca_file: Annotated[Path | None, typer.Option(metavar="FILE", help="More certificates to trust.")] = None,
) -> None:
    """List the stations of a caster that streamion can use."""
    import asyncio
    from urllib.parse import quote

    from streamion.streams.address import StreamAddress
    from streamion.streams.casters import fetch_sourcetable
    from streamion.streams.selection import StreamFilter, select
    from streamion.streams.settings import StreamSettings

    address = StreamAddress.parse(caster)
    filter = StreamFilter(
        split_list(name), split_list(exclude), split_list(country), place_deg(near), within, best
    )
    table = asyncio.run(fetch_sourcetable(address, StreamSettings(ca_file=ca_file)))
    selection = select(table, [address.mount or "*"], filter)
    if urls:
        for entry in selection.chosen:
            say(str(address.with_mount(quote(entry.name, safe=""))))
    elif shown := table if everything else selection.chosen:
        _print_table(shown, selection.left_out)
    summary = f"{len(selection.chosen)} of {len(table)} streams on {address.caster} chosen."
    if selection.left_out:
        summary += f" Left out: {selection.describe_left_out()}.{'' if everything else ' --all lists them.'}"
    say(summary, error=urls)


def _print_table(entries: "list[Mountpoint]", left_out: dict[str, str]) -> None:
    """Print the streams as padded text, without markup, so that a pipe gets one whole line for each."""
    rows = [["Mountpoint", "Country", "Lat", "Lon", "Format", "Systems", "Place", "Notes"]]
    for entry in entries:
        lat, lon = (f"{angle:7.2f}" for angle in entry.lat_lon_deg) if entry.lat_lon_deg else ("", "")
        why = left_out.get(entry.name)
        note = f"left out: {why}" if why else "needs GGA" if entry.needs_gga else ""
        rows.append(
            [entry.name, entry.country, lat, lon, entry.format, entry.systems, entry.identifier[:24], note]
        )
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip())
