"""A network of receivers under a known ionosphere."""

from collections.abc import Mapping, Sequence

import numpy as np

from streamion.base.arrays import Floats, runs
from streamion.base.errors import InputError
from streamion.gnss.ephemeris import KeplerEphemeris
from streamion.gnss.epochs import SIMULATOR_RECEIVER
from streamion.gnss.geodesy import (
    Position,
    lat_lon_rad,
)
from streamion.gnss.maps import MapSeries
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import (
    DELAY_M_HZ2_PER_TECU,
    GPS,
    SPEED_OF_LIGHT_M_S,
    SYSTEMS,
    system_of,
)
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import SECOND_MS
from streamion.simulate.constellation import (
    P_CODE,
    SECOND,
    SIMULATED_SYSTEMS,
    Constellation,
)
from streamion.simulate.depth import DeepTruth
from streamion.simulate.geometry import LinkGeometry, NetworkGeometry
from streamion.simulate.ionosphere import (
    Disturbance,
    Ionosphere,
    MappedIonosphere,
    SyntheticIonosphere,
    Truth,
)
from streamion.simulate.keyed_random import keys
from streamion.simulate.receivers import Imperfections, ReceiverErrors
from streamion.simulate.sites import worldwide_sites


class Simulation:
    """A simulated network. Its observations depend only on the seed, the station's name and the time.

    `sites` is a number of worldwide sites, or positions by name. `quiet` is the ionosphere on
    which the `events` happen; `truth` is the two together. It is a thin shell, or with
    `depth` a thick layer under a plasmasphere.
    """

    def __init__(
        self,
        sites: int | Mapping[str, Position],
        start_ms: int,
        *,
        quiet: Ionosphere | MapSeries | None = None,
        events: Sequence[Disturbance] = (),
        depth: bool = False,
        systems: str = SIMULATED_SYSTEMS,
        interval_ms: int = 30 * SECOND_MS,
        imperfections: Imperfections | None = None,
        seed: int = 0,
    ) -> None:
        self.sites = worldwide_sites(sites, seed) if isinstance(sites, int) else dict(sites)
        _check(self.sites, systems, interval_ms)
        self.start_ms = start_ms + -start_ms % interval_ms
        self.interval_ms = interval_ms
        self.systems = "".join(letter for letter in SYSTEMS if letter in systems)
        if isinstance(quiet, MapSeries):
            quiet = MappedIonosphere(quiet)
        self.quiet = quiet or SyntheticIonosphere(seed=seed)
        thin = Truth(self.quiet, tuple(events))
        self.truth = DeepTruth(thin) if depth else thin

        self._names = list(self.sites)
        self.receivers = ReceiverErrors(self._names, imperfections or Imperfections(), seed)
        self.constellations = [Constellation(SYSTEMS.index(letter), seed) for letter in self.systems]
        stations_m = np.array(list(self.sites.values()))
        self._lat_rad, self._lon_rad = lat_lon_rad(stations_m)
        self._geometry = NetworkGeometry(self.constellations, stations_m)
        self._satellite = np.concatenate([c.satellite for c in self.constellations])
        self._signal = np.concatenate([c.signal for c in self.constellations])
        self._frequency_hz = np.concatenate([c.frequency_hz for c in self.constellations])
        self._code_delay_s = np.concatenate([c.code_delay_s for c in self.constellations])

    def times_ms(self, duration_ms: int) -> range:
        return range(self.start_ms, self.start_ms + duration_ms, self.interval_ms)

    def ephemerides(self, time_ms: int) -> list[KeplerEphemeris]:
        """The sets on the air at `time_ms`. They change every `RENEWAL_MS`."""
        return [ephemeris for c in self.constellations for ephemeris in c.ephemerides(time_ms)]

    def info(self, station: str) -> StationInfo:
        """What a station says of itself."""
        return StationInfo(self.start_ms, self.sites[station], SIMULATOR_RECEIVER, "SIMULATED", virtual=False)

    def observe(self, time_ms: int) -> dict[str, Observations]:
        """One epoch of every station that is on the air."""
        receivers = self.receivers
        links = self._geometry.links(time_ms, receivers.clock_s(time_ms))
        back_ms = receivers.outage_end_ms(time_ms)
        link_key = keys(receivers.key[links.station], self._satellite[links.satellite])
        lock_s, cycles = receivers.tracking(
            link_key, time_ms, np.maximum(links.risen_ms, back_ms[links.station])
        )

        sent = np.tile(back_ms[links.station, None] <= time_ms, 3)
        sent[:, P_CODE] &= receivers.has_c1w[links.station] & (
            system_of(self._satellite[links.satellite]) == GPS
        )
        link, column = np.nonzero(sent)
        station, place = links.station[link], links.satellite[link]
        satellite, carrier_hz = self._satellite[place], self._frequency_hz[place, column]

        ionosphere_m = DELAY_M_HZ2_PER_TECU * self._stec_tecu(time_ms, links)[link] / carrier_hz**2
        delay_s = self._code_delay_s[place, column]
        delay_s = delay_s + receivers.code_delay_s(time_ms)[station, system_of(satellite), column]
        ambiguity_m = cycles[link, np.minimum(column, SECOND)] * SPEED_OF_LIGHT_M_S / carrier_hz
        code_noise_m, phase_noise_m = receivers.noise_m(
            keys(link_key[link], column), station, time_ms, links.elevation_rad[link]
        )
        phase_m = links.range_m[link] - ionosphere_m + ambiguity_m + phase_noise_m
        cells = Observations(
            time_ms=np.full(len(link), time_ms),
            satellite=satellite.astype(np.int16),
            signal=self._signal[place, column].astype(np.int16),
            code_m=links.range_m[link] + ionosphere_m + SPEED_OF_LIGHT_M_S * delay_s + code_noise_m,
            phase_m=np.where(column == P_CODE, np.nan, phase_m),
            frequency_hz=carrier_hz,
            lock_s=lock_s[link].astype(np.float32),
            half_cycle=np.zeros(len(link), bool),
        )
        return {self._names[index]: cells.take(rows) for index, rows in runs(station)}

    def _stec_tecu(self, time_ms: int, links: LinkGeometry) -> Floats:
        station_rad = self._lat_rad[links.station], self._lon_rad[links.station]
        return self.truth.slant_tec(Sightlines(time_ms, *station_rad, links.elevation_rad, links.azimuth_rad))


def _check(sites: Mapping[str, Position], systems: str, interval_ms: int) -> None:
    if not sites:
        raise InputError("a simulation needs at least one station")
    if not systems or set(systems) - set(SIMULATED_SYSTEMS):
        raise InputError(f"cannot simulate the systems {systems!r}: choose among {SIMULATED_SYSTEMS}")
    if interval_ms < SECOND_MS or interval_ms % SECOND_MS:
        raise InputError(f"a simulation's interval is whole seconds, from 1 up, not {interval_ms / 1000:g}")
