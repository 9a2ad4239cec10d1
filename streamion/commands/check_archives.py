"""`streamion check --online`: ask each archive for a file of each kind that it should have."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

from streamion.archive.catalogue import OBSERVATIONS, Kind, Source, Wanted
from streamion.archive.contents import check_kind
from streamion.archive.downloads import Downloads, today
from streamion.archive.products import INDEX_OF
from streamion.archive.stations import read_sites
from streamion.archive.transfer import Down, Transfers
from streamion.base.errors import InputError
from streamion.commands.findings import Finding
from streamion.config.model import Config
from streamion.formats.compression import decompress
from streamion.formats.space_weather import read_index

_STALL_S = 10.0
_AT_ONCE = 8
_FIRST_BYTES = 16_384
_AGES_DAYS = (21, 2)  # by when final products are out, and while provisional ones are still kept
_SITE_FOR_FOLDERS = "GODE"  # a station of both the IGS and NOAA


def check_archives(config: Config) -> list[Finding]:
    """A line for each archive. It is a problem only if no archive at all serves a kind of file."""
    try:
        test = _ArchiveTest(config.sources(), config.date)
    except InputError as error:
        return [Finding("PROBLEM", "archives", str(error))]
    archives = list(dict.fromkeys(source.archive for source in config.sources()))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        findings = list(pool.map(test.finding, archives))
    kinds = dict.fromkeys(source.kind for source in config.sources())
    if lacking := [kind for kind in kinds if kind not in test.served and kind != "hourly_obs"]:
        advice = "check the network and STREAMION_MIRROR, or add [[archives]] to the config"
        findings.append(Finding("PROBLEM", "archives", f"none serves {', '.join(lacking)}: {advice}"))
    return findings


class _ArchiveTest:
    """A test of the archives: one request to each for each kind of file, without the cache."""

    def __init__(self, sources: Sequence[Source], day: date | None) -> None:
        self._sources = sources
        self._days = [day] if day else [today() - timedelta(age) for age in _AGES_DAYS]
        self._transfers = Transfers(attempts=1, stall_s=_STALL_S)
        self._downloads = Downloads(sources, self._transfers)
        self.served: set[Kind] = set()

    def finding(self, archive: str) -> Finding:
        sources = [source for source in self._sources if source.archive == archive]
        subject, login_host = f"archive {archive}", sources[0].login_host
        if login_host and not self._transfers.has_login(login_host):
            return Finding("ok", subject, f"not tried, and not needed: .netrc has no login for {login_host}")
        failures = {
            kind: self._failure([source for source in sources if source.kind == kind])
            for kind in dict.fromkeys(source.kind for source in sources)
        }
        working = [kind for kind, failure in failures.items() if not failure]
        self.served.update(working)
        lines = [f"it serves {', '.join(working) or 'nothing'}"]
        lines += [f"{'':9}  {kind}: {failure}" for kind, failure in failures.items() if failure]
        return Finding("warning" if len(lines) > 1 else "ok", subject, "\n".join(lines))

    def _failure(self, sources: list[Source]) -> str:
        """Why no archive gives a file: the first fault, or else the first absence. Empty if one does."""
        failures: list[tuple[bool, str]] = []
        kind = sources[0].kind
        for day in [today() - timedelta(1)] if kind == "hourly_obs" else self._days:
            for source in sources:
                site = _SITE_FOR_FOLDERS if kind in OBSERVATIONS and not source.lists_stations else ""
                address = source.address(Wanted(kind, day, site, hour=12 if kind == "hourly_obs" else 0))
                try:
                    self._try(source, address.folder + self._downloads.names(source, address)[0])
                except InputError as error:
                    failures.append((isinstance(error, Down), f"{address}: {error}"))
                else:
                    return ""
        return max(failures, key=lambda failure: failure[0])[1]

    def _try(self, source: Source, url: str) -> None:
        """Ask an archive for one file.

        Of data files the first bytes are enough. Lists and indices are read whole: their forms change.
        """
        whole = source.kind == "stations" or source.kind in INDEX_OF
        data = self._transfers.get(
            url,
            lambda body: _unpacked(body, source.kind),
            query=source.secret_query,
            first_bytes=None if whole else _FIRST_BYTES,
        )
        if source.kind == "stations":
            read_sites(data)
        elif whole and not read_index(data, INDEX_OF[source.kind]):
            raise InputError("the reply holds no value")


def _unpacked(body: bytes, kind: Kind) -> bytes:
    data = decompress(body)[0]
    check_kind(data, kind)
    return data
