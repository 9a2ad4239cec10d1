"""The streams of one shard: its share of the stations, and every stream of ephemerides."""

import asyncio
import re
from collections.abc import Collection

from streamion.config.model import Config
from streamion.formats.sourcetable import Mountpoint
from streamion.gnss.errors import InputError
from streamion.sources.address import StreamAddress
from streamion.sources.casters import fetch_sourcetable
from streamion.sources.selection import SelectedStream
from streamion.sources.settings import StreamSettings

_EPHEMERIS_MESSAGE = re.compile(r"(?<![\d(])10(19|20|42|44|45|46)(?!\d)")
_TABLE_WAIT_S = 5.0


def lists_ephemerides(entry: Mountpoint) -> bool:
    return bool(_EPHEMERIS_MESSAGE.search(entry.messages))


async def ephemeris_streams(config: Config, streams: dict[str, SelectedStream]) -> set[str]:
    """Those that the config marks, and those that the sourcetable shows to be."""
    marked = {stream.address() for stream in config.streams if stream.ephemerides}
    named = {stream.address() for stream in config.streams} & {each.address for each in streams.values()}
    listed = await sourcetable_entries(named - marked, config.connections)
    placed = {each.address.caster for each in streams.values() if each.position_m}
    marked |= {
        address for address, entry in listed.items() if _only_ephemerides(entry, address.caster in placed)
    }
    return {
        name for name, selected in streams.items() if selected.only_ephemerides or selected.address in marked
    }


def _only_ephemerides(entry: Mountpoint, others_are_placed: bool) -> bool:
    """Where no messages are listed, as for a recording, the lack of a position tells."""
    if entry.messages:
        return lists_ephemerides(entry) and not entry.has_observations
    return others_are_placed and entry.lat_lon_deg is None


async def sourcetable_entries(
    addresses: Collection[StreamAddress], settings: StreamSettings
) -> dict[StreamAddress, Mountpoint]:
    """For those that a sourcetable lists."""

    async def entries(caster: StreamAddress) -> dict[StreamAddress, Mountpoint]:
        try:
            table = await asyncio.wait_for(fetch_sourcetable(caster, settings), _TABLE_WAIT_S)
        except (InputError, TimeoutError):
            return {}
        return {caster.with_mount(entry.name): entry for entry in table}

    casters = {address.with_mount("") for address in addresses if address.scheme == "ntrip"}
    tables = await asyncio.gather(*map(entries, casters))
    return {address: table[address] for table in tables for address in addresses if address in table}
