"""`run --online`: threads that download for a live run, and the handing over between its epochs."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import Self

from streamion.archive.catalogue import Kind, Wanted
from streamion.archive.downloads import CacheError, Downloads, Miss
from streamion.archive.products import current_index, current_orbits, earlier_biases, recent_klobuchar
from streamion.archive.stations import known_sites
from streamion.archive.transfer import Stopped, Transfers
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.estimator.estimator import Estimator
from streamion.formats.ionex import read_ionex
from streamion.formats.published_biases import PublishedBiases
from streamion.gnss.ephemeris import Ephemeris, Klobuchar, PreciseOrbits
from streamion.gnss.maps import MapSeries
from streamion.gnss.orbits import Orbits
from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import DAY_MS, from_utc, to_utc
from streamion.history.maps import HISTORY_DAYS
from streamion.net.backoff import Backoff
from streamion.net.tasks import until
from streamion.service.clock import clock_for
from streamion.service.hourly import HourlyFiles
from streamion.service.run import Run
from streamion.store.space_weather import write_space_weather

log = logging.getLogger(__name__)

Download = list[Ephemeris] | PreciseOrbits | Klobuchar | PublishedBiases | MapSeries | SpaceWeather

_RECORDING_WAITS_S = 20.0
_DELIVERY_S = 0.05  # the rest waits for the loop's next turn
FIRST_RETRY_S = 10.0
_TICK_S = 0.5
_STOP_WAITS_S = 1.0
_ADVICE = "`streamion check --online` tries each archive"


@dataclass(frozen=True, slots=True)
class _Job:
    """A download that is repeated. `go` hands over what it gets, and returns what still lacks, in words."""

    name: str
    every_s: float
    go: Callable[[list[Miss]], str]


class OnlineInputs:
    """What a run downloads as it goes. It is idle unless the config is `online`.

    An ingest shard has no `run`, and an estimator no `orbits`.
    """

    def __init__(
        self,
        config: Config,
        *,
        orbits: Orbits | None,
        run: Run | None,
        hourly: HourlyFiles | None = None,
        transfers: Transfers | None = None,
    ) -> None:
        self._config, self._orbits, self._run, self._hourly = config, orbits, run, hourly
        self._clock = run.clock if run else clock_for(config)
        if config.online:
            self._downloads = Downloads(config.sources(), transfers)
        self._jobs = self._plan() if config.online else []
        self._arrived: deque[Download] = deque()
        self._problems: dict[str, list[Problem]] = {}
        self._unfit: dict[str, set[str]] = {}
        self._seeded_days: set[date] = set()
        self._seeded = self._estimator()
        self._weather = SpaceWeather()
        self._stopped = threading.Event()
        self._threads = [  # daemons, so that a stalled archive cannot hold up the service's end
            threading.Thread(target=self._repeat, args=[job], name=job.name, daemon=True)
            for job in self._jobs
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the threads. One that still waits for an archive ends without a word when the wait does."""
        self._stopped.set()
        if self._threads:
            self._downloads.transfers.stopped.set()
        deadline_s = time.monotonic() + _STOP_WAITS_S
        for thread in self._threads:
            thread.join(max(deadline_s - time.monotonic(), 0))

    def prepare_reload(self, _: Config) -> Callable[[], None]:
        """Prepare a reload, which reads `.netrc` again."""
        return self._downloads.transfers.prepare_reload() if self._threads else lambda: None

    async def ready(self, stop: asyncio.Event) -> None:
        """Wait a little for the first downloads, or a recording would be over before its orbits came."""
        if not self._clock.live and self._clock.now_ms():
            await until(lambda: len(self._problems) == len(self._jobs) or stop.is_set(), _RECORDING_WAITS_S)

    @property
    def have_arrived(self) -> bool:
        return bool(self._arrived)

    def deliver(self) -> None:
        """Hand the downloads to the run. Call it between epochs, on the thread that tracks and solves."""
        deadline_s = time.monotonic() + _DELIVERY_S
        while self._arrived and (not self._clock.live or time.monotonic() < deadline_s):
            download = self._arrived.popleft()
            try:
                self._apply(download)
            except (ValueError, LookupError):
                log.exception("a download is left unused")

    def problems(self) -> list[Problem]:
        """Each archive that is down, once, and each thing that no archive supplies."""
        every = (problem for problems in list(self._problems.values()) for problem in problems)
        return list({problem.part: problem for problem in every}.values())

    def _apply(self, download: Download) -> None:
        if self._orbits and isinstance(download, list):
            for ephemeris in download:
                self._orbits.add(ephemeris)
        elif self._orbits and isinstance(download, PreciseOrbits):
            self._orbits.add_precise(download)
        elif self._run:
            self._tell(self._run, download)

    def _tell(self, run: Run, download: Download) -> None:
        estimator = run.estimator
        if isinstance(download, Klobuchar):
            estimator.spp.klobuchar = download
        elif isinstance(download, PublishedBiases):
            run.use_biases(download)
        elif isinstance(download, MapSeries):
            estimator.anomalies.seed(download)
        elif isinstance(download, SpaceWeather):
            time_ms = self._clock.now_ms()
            self._weather = (self._weather | download).between(time_ms - 3 * DAY_MS, time_ms + DAY_MS)
            estimator.anomalies.space_weather = self._weather
            if download.f107_sfu and self._config.f107 is None:
                daily = {to_utc(at).date(): flux_sfu for at, flux_sfu in self._weather.f107_sfu.items()}
                estimator.filter.set_f107(daily)

    def _plan(self) -> list[_Job]:
        jobs = [_Job("orbits", 600, self._get_orbits)] if self._orbits else []
        if self._hourly:
            jobs.append(_Job("hourly files", 20, partial(self._hourly.poll, self._downloads)))
        if self._run is None:
            return jobs
        if not self._config.priors:
            jobs.append(_Job("prior biases", 6 * 3600, self._get_biases))
        return [
            *jobs,
            _Job("Klobuchar coefficients", 3600, self._get_klobuchar),
            _Job("alert history", 3600, self._get_history),
            _Job("F10.7", 3600, lambda misses: self._get_index("f107", misses)),
            _Job("Kp", 600, lambda misses: self._get_index("kp", misses)),
            _Job("X-ray flux", 60, lambda misses: self._get_index("xray", misses)),
        ]

    def _repeat(self, job: _Job) -> None:
        """Repeat a job: sooner while an archive is down, and at once on a new day or after starting over."""
        backoff = Backoff(FIRST_RETRY_S, job.every_s)
        while not (self._clock.now_ms() or self._stopped.wait(_TICK_S)):
            pass  # a watched folder has yet to show its date
        while not self._stopped.is_set():
            served, wait_s = (self._today(), self._estimator()), job.every_s
            if self._attempt(job):
                backoff.reset()
            else:
                wait_s = backoff.next_wait_s()
            due_s = time.monotonic() + wait_s
            while time.monotonic() < due_s and served == (self._today(), self._estimator()):
                if self._stopped.wait(_TICK_S):
                    return

    def _attempt(self, job: _Job) -> bool:
        """Do the job once, and report what went wrong. Returns whether no archive was down."""
        misses: list[Miss] = []
        try:
            lack = job.go(misses)
            problems = [Problem("archive", lack, _ADVICE, part=job.name)] if lack else []
        except Stopped:
            return True
        except OSError as error:
            text = f"cannot write to {error.filename or self._config.out}: {error.strerror}"
            problems = [Problem("archive", text, "free some space, or mend its permissions", part=job.name)]
        except CacheError as error:
            problems = [Problem("archive", str(error), error.ADVICE, part="downloads")]
        except Exception:  # whatever an archive sends, the thread must live to try again
            log.exception("getting %s failed", job.name)
            problems = [Problem("archive", "a reply could not be read: see the log", _ADVICE, part=job.name)]
        if self._stopped.is_set():
            return True
        unfit = {miss.url: miss for miss in misses if not (miss.down or miss.absent)}
        for url in unfit.keys() - self._unfit.get(job.name, set()):
            log.info("passed over %s", unfit[url])
        self._unfit[job.name] = set(unfit)
        down = {miss.archive: miss for miss in reversed(misses) if miss.down}
        problems += [
            Problem("archive", f"{miss.reason} ({miss.url.split('/')[2]})", _ADVICE, part=f"archive {name}")
            for name, miss in down.items()
        ]
        self._problems[job.name] = problems
        return not down

    def _estimator(self) -> Estimator | None:
        """The run's estimator. After a wrong clock there is a new one, which lacks what the old was given."""
        return self._run.estimator if self._run else None

    def _today(self) -> date:
        return to_utc(self._clock.now_ms()).date()

    def _get_orbits(self, misses: list[Miss]) -> str:
        """Get the present's orbits; for a recording also the next day's, as it may get there in seconds."""
        times_ms = [self._clock.now_ms()]
        if not self._clock.live:
            times_ms.append(from_utc(self._today() + timedelta(1)))
        supplied = []
        for time_ms in times_ms:
            sets, precise = current_orbits(self._downloads, time_ms, self._config.systems, misses)
            self._arrived.extendleft(download for download in (sets, precise) if download)
            supplied.append(bool(sets or precise))
        self._downloads.prune()
        return "" if supplied[0] else "no archive has them for this hour, so only the streams' own serve"

    def _get_klobuchar(self, misses: list[Miss]) -> str:
        return self._hand_over(recent_klobuchar(self._downloads, self._today(), misses))

    def _get_biases(self, misses: list[Miss]) -> str:
        if biases := earlier_biases(self._downloads, self._today(), misses):
            sites = known_sites(self._downloads, {}, misses).values()
            biases.listed_m = {site.code: site.position_m for site in sites if site.position_m}
        return self._hand_over(biases)

    def _get_index(self, kind: Kind, misses: list[Miss]) -> str:
        time_ms = self._clock.now_ms()
        weather = current_index(self._downloads, kind, time_ms, misses)
        lack = self._hand_over(weather)
        if not self._stopped.is_set():
            write_space_weather(self._config.out, weather)
        return lack

    def _get_history(self, misses: list[Miss]) -> str:
        days = [self._today() - timedelta(age) for age in range(1, HISTORY_DAYS + 1)]
        if (estimator := self._estimator()) is not self._seeded:
            self._seeded, self._seeded_days = estimator, set()
        self._seeded_days &= set(days)
        known = len(self._seeded_days)
        for day in days:
            if day in self._seeded_days or self._stopped.is_set():
                continue
            if found := self._downloads.first(Wanted("maps", day), read_ionex, misses):
                self._arrived.append(found.value.maps)
                self._seeded_days.add(day)
        count = len(self._seeded_days)
        if count > known and not self._stopped.is_set():
            log.info("alert history: published maps of %d of the last %d days", count, HISTORY_DAYS)
        return (
            ""
            if 2 * count > HISTORY_DAYS
            else f"the archives gave maps of {count} of the last {len(days)} days"
        )

    def _hand_over(self, download: Download | None) -> str:
        if not download:
            return "no archive has recent values"
        self._arrived.appendleft(download)
        return ""


def supply_indices(run: Run, weather: SpaceWeather, first_ms: int, last_ms: int) -> None:
    """Give a replay's indices to its alerts and its page. They never shape the map."""
    run.estimator.anomalies.space_weather = weather
    write_space_weather(run.config.out, weather.between(first_ms - DAY_MS, last_ms + 1))
