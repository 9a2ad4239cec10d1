"""What the streams have brought, queued on the event loop and put through the station side in batches."""

from collections import defaultdict
from dataclasses import dataclass, replace

from streamion.arcs.station_side import StationSide
from streamion.formats.rtcm.stream import Event
from streamion.gnss.epochs import StationEpoch
from streamion.gnss.observations import Observations, ObservedEpoch, StationInfo

MAX_QUEUED_EVENTS = 200_000


@dataclass(frozen=True, slots=True)
class Arrival:
    station: str
    event: Event
    latency_s: float | None


class Arrivals:
    """When it is full it still keeps each station's newest description, as that comes only with a change."""

    def __init__(self) -> None:
        self.dropped = 0
        self._queue: list[Arrival] = []
        self._descriptions: dict[str, Arrival] = {}

    def add(self, arrival: Arrival) -> None:
        if len(self._queue) < MAX_QUEUED_EVENTS:
            self._queue.append(arrival)
        elif isinstance(arrival.event, StationInfo):
            self.dropped += arrival.station in self._descriptions
            self._descriptions[arrival.station] = arrival
        else:
            self.dropped += 1

    def take(self) -> list[Arrival]:
        taken = self._queue + list(self._descriptions.values())
        self._queue, self._descriptions = [], {}
        return taken


def station_epochs(side: StationSide, arrivals: list[Arrival]) -> list[StationEpoch]:
    """In order of time. A station's description takes effect just before its next epoch."""
    cells: dict[int, dict[str, Observations]] = defaultdict(dict)
    news: dict[int, list[tuple[str, StationInfo]]] = defaultdict(list)
    unplaced: dict[str, list[StationInfo]] = defaultdict(list)
    for arrival in arrivals:
        station, event = arrival.station, arrival.event
        if isinstance(event, ObservedEpoch):
            cells[event.time_ms][station] = event.observations
            news[event.time_ms] += [(station, info) for info in unplaced.pop(station, ())]
        elif isinstance(event, StationInfo):
            unplaced[station].append(event)
        else:
            side.orbits.add(event)
    epochs: list[StationEpoch] = []
    for time_ms, observations in sorted(cells.items()):
        for station, info in news[time_ms]:
            side.describe(station, info)
        epochs += side.observe(time_ms, observations)
    for station, infos in unplaced.items():
        for info in infos:
            side.describe(station, info)
    latency_s = {arrival.station: arrival.latency_s for arrival in arrivals}
    return [replace(epoch, latency_s=latency_s[epoch.station]) for epoch in epochs]
