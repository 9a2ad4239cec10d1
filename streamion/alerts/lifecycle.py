"""From one rule's readings to alerts that start, update and clear. All times are the data's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from streamion.alerts.extent import area_of_cells_km2
from streamion.alerts.network import MAX_GAP_MS, Network
from streamion.alerts.places import in_words, place_of, stations_under
from streamion.alerts.results import Alert, Peak, Place, Severity
from streamion.alerts.rules import MODERATE, NEARLY_SEVERE, QUIET, SEVERE, Readings, Rule
from streamion.alerts.triangles import connected_networks
from streamion.base.arrays import Floats, Ints
from streamion.base.stored import Stateful
from streamion.gnss.geodesy import chord, distance_km, lat_lon_rad, unit_vector
from streamion.gnss.regions import Region
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, to_utc

_LOST_MS = HOUR_MS  # after a longer gap nobody can say that an event is still the same one
_WORSE_MS, _BETTER_MS = 10 * MINUTE_MS, 30 * MINUTE_MS  # before an update other than one of severity
_MOVED_KM = 1500.0
_SAME_POINT_KM = 10.0
_SUN_KM_MS = 40_000 / DAY_MS


@dataclass
class _Event:
    """Something that a rule sees. `alert` is its latest step, None until it has lasted long enough."""

    points: Floats
    seen_ms: int
    changing_ms: int | None = None
    """Since when its level has called for a start, or for another severity."""
    gone_ms: int | None = None
    value: float = 0.0
    peak: float = 0.0
    alert: Alert | None = None
    current: float | None = None
    """The value at `current_ms`, raised or not. `value` is the last raised one."""
    current_ms: int | None = None
    peak_at: Peak | None = None


class LifeCycle(Stateful):
    """The events of one rule, each followed from its start to its clearing."""

    _events: list[_Event]
    _time_ms: int | None

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._events = []
        self._time_ms = None

    @property
    def active(self) -> list[Alert]:
        return [_up_to_date(event.alert, event) for event in self._events if event.alert]

    def step(
        self, network: Network, readings: Readings, regions: Sequence[Region], remark: str
    ) -> list[Alert]:
        """Take the readings, and return the alerts' steps. `remark` ends each start and update."""
        now_ms = network.time_ms
        steps = self._bridge_gap(now_ms, network.span_ms)
        groups = list(self._groups(now_ms, readings))
        self._events = []
        for events, rows in groups:
            event = min(events, key=_seniority) if events else _Event(readings.points[rows], now_ms)
            if len(rows):
                for alert in self._raise(event, network, readings, rows, regions):
                    event.alert = replace(alert, message=alert.message + remark)
                    steps.append(event.alert)
            else:
                steps += self._fade(event, network, readings)
            if event.alert:
                reason = f"it has merged into {event.alert.id}"
                steps += [alert for e in events if e is not event for alert in self._clear(e, now_ms, reason)]
            if event.alert or event.changing_ms is not None:
                self._events.append(event)
        return steps

    def clear_all(self, now_ms: int, reason: str) -> list[Alert]:
        events, self._events = self._events, []
        return [alert for event in events for alert in self._clear(event, now_ms, reason)]

    def adopt(self, published: Sequence[Alert], now_ms: int) -> list[Alert]:
        """Go on with another instance's alerts in place of our own. Returns the steps that it had not told.

        One that we do not see fades as any other does.
        """
        own, self._events, steps = self._events, [], []
        known = {event.alert.id: replace(event) for event in own if event.alert}
        for alert in sorted(published, key=lambda each: each.id not in known):
            event = self._counterpart(alert, own, now_ms)
            own = [each for each in own if each is not event]
            if abs(alert.worst_value) >= abs(event.peak):
                event.peak, event.peak_at = alert.worst_value, alert.worst_at
            if event.alert and (event.alert.severity, alert.severity) == ("severe", "moderate"):
                alert = replace(
                    event.alert, id=alert.id, started_ms=alert.started_ms, state="update", time_ms=now_ms
                )
                steps.append(alert)
            event.alert = alert
            self._events.append(event)
        for event in own:
            if event.alert and event.gone_ms is not None:
                continue
            if event.alert:
                name = alert_id(self._rule, now_ms, event.alert.where)
                event.alert = replace(event.alert, id=name, state="start", time_ms=now_ms, started_ms=now_ms)
                steps.append(event.alert)
            self._events.append(event)
        # These end in our own log. No target has heard of them, so none gets the step.
        for name in sorted(known.keys() - {alert.id for alert in self.active}):
            ended = self._clear(known[name], now_ms, "the other instance's alert takes its place")
            steps += [step for step in ended if step.started_ms < now_ms]
        return steps

    def _counterpart(self, alert: Alert, events: list[_Event], now_ms: int) -> _Event:
        """The event with the alert's id, else the nearest within reach, else a new one."""
        point = unit_vector(np.radians(alert.where.lat_deg), np.radians(alert.where.lon_deg))
        reach = np.inf if self._rule.reach_km is None else chord(self._rule.reach_km + _MOVED_KM)

        def apart(event: _Event) -> float:
            is_same = event.alert and event.alert.id == alert.id
            return -1.0 if is_same else float(np.linalg.norm(event.points - point, axis=1).min())

        nearest = min(events, key=apart, default=None)
        return (
            nearest if nearest and apart(nearest) <= reach else _Event(point[None], now_ms, value=alert.value)
        )

    def _bridge_gap(self, now_ms: int, span_ms: int) -> list[Alert]:
        """Skip time without data, which counts neither towards a start nor towards a clear."""
        gap_ms = 0 if self._time_ms is None else now_ms - self._time_ms
        self._time_ms = now_ms
        if not 0 <= gap_ms <= _LOST_MS + span_ms:
            return self.clear_all(now_ms, "the data stopped, so its end was not seen")
        if gap_ms > MAX_GAP_MS + span_ms:
            for event in self._events:
                event.changing_ms = event.gone_ms = None
        return []

    def _groups(self, now_ms: int, readings: Readings) -> Iterator[tuple[list[_Event], Ints]]:
        """Connected groups of known events and raised readings. The pieces of an event stay one."""
        events, rows = self._events, np.flatnonzero(readings.level > QUIET)
        if not len(rows):
            yield from (([event], rows) for event in events)
            return
        if self._rule.reach_km is None:
            yield events, rows
            return
        points = readings.points[rows]
        edges = [KDTree(points).query_pairs(chord(self._rule.reach_km), output_type="ndarray")]
        for node, event in enumerate(events, len(rows)):
            reach = chord(self._rule.reach_km + (now_ms - event.seen_ms) * _SUN_KM_MS)
            near = np.flatnonzero(KDTree(event.points).query(points)[0] <= reach)
            edges.append(np.column_stack([near, np.full(len(near), node)]))
        label = connected_networks(np.concatenate(edges).T, len(rows) + len(events))
        for group in range(label.max() + 1):
            members = np.flatnonzero(label[len(rows) :] == group)
            yield [events[member] for member in members], rows[label[: len(rows)] == group]

    def _raise(
        self, event: _Event, network: Network, readings: Readings, rows: Ints, regions: Sequence[Region]
    ) -> list[Alert]:
        now_ms, last = network.time_ms, event.alert
        rows = rows[np.lexsort((-np.abs(readings.value[rows]), -readings.level[rows]))]
        level = int(readings.level[rows[0]])
        event.points, event.seen_ms, event.gone_ms = readings.points[rows], now_ms, None
        event.value = round(float(readings.value[rows[0]]), 2)
        if abs(event.value) > abs(event.peak):
            lat_deg, lon_deg = np.degrees(lat_lon_rad(event.points[0])).round(2).tolist()
            event.peak, event.peak_at = event.value, Peak(now_ms, lat_deg, lon_deg)
        event.current, event.current_ms = event.value, now_ms
        if level >= MODERATE:
            rows = rows[readings.level[rows] >= MODERATE]
        start_ms = self._rule.start_ms if readings.start_ms is None else readings.start_ms[rows].min()
        severity = self._severity(event, level, network, float(start_ms))
        if severity is None:
            return []
        pause_ms = _WORSE_MS if last and abs(event.value) >= abs(last.value) else _BETTER_MS
        if last and severity == last.severity and now_ms - last.time_ms < pause_ms:
            return []
        where = self._place(network, readings, rows, regions)
        if last and severity == last.severity and not self._differs(last, event.value, where):
            return []
        rule = self._rule
        area_km2 = area_of_cells_km2(readings.points[rows]) if readings.stations is None else None
        alert = Alert(
            last.id if last else alert_id(rule, now_ms, where),
            rule.kind,
            "update" if last else "start",
            now_ms,
            last.started_ms if last else now_ms,
            severity,
            event.value,
            rule.unit,
            where,
            f"{rule.wording.format(event.value)} {_at(where, area_km2)}.",
            area_km2=area_km2,
        )
        return [_up_to_date(alert, event)]

    def _severity(self, event: _Event, level: int, network: Network, start_ms: float) -> Severity | None:
        """The event's severity now. None until it is an alert."""
        has = event.alert.severity if event.alert else None
        target: Severity | None = "moderate" if has or level >= MODERATE else None
        if level >= (NEARLY_SEVERE if has == "severe" else SEVERE):
            target = "severe"
        if target == has:
            event.changing_ms = None
            return has
        if event.changing_ms is None:
            event.changing_ms = network.time_ms
        lasted_ms = network.time_ms + network.span_ms - event.changing_ms
        if lasted_ms < (self._rule.clear_ms if has == "severe" else start_ms):
            return has
        event.changing_ms = None
        return target

    def _place(self, network: Network, readings: Readings, rows: Ints, regions: Sequence[Region]) -> Place:
        points = readings.points[rows]
        if readings.stations is None:
            stations = stations_under(points, network)
        else:
            stations = [readings.stations[row] for row in rows]
        return place_of(points, stations, self._rule.margin_deg, regions)

    def _differs(self, last: Alert, value: float, where: Place) -> bool:
        before = last.where
        moved_km = distance_km(*np.radians([before.lat_deg, before.lon_deg, where.lat_deg, where.lon_deg]))
        return bool(
            abs(value - last.value) >= self._rule.update_share * max(abs(value), abs(last.value))
            or moved_km >= _MOVED_KM
            or set(where.regions) - set(before.regions)
        )

    def _fade(self, event: _Event, network: Network, readings: Readings) -> list[Alert]:
        now_ms, event.changing_ms = network.time_ms, None
        if event.gone_ms is None:
            event.gone_ms = now_ms
        if not event.alert:
            return []
        apart, nearest = KDTree(readings.points).query(event.points)
        watched = apart <= chord(_SAME_POINT_KM)
        if watched.any():
            values = readings.value[nearest[watched]]
            event.current = round(float(values.max() if event.peak > 0 else values.min()), 2)
            event.current_ms = now_ms
        if now_ms + network.span_ms - event.gone_ms < self._rule.clear_ms:
            return []
        if watched.mean() >= 0.5:
            return self._clear(event, now_ms, "it is back below the threshold")
        return self._clear(event, now_ms, "there is no data there any more, so its end was not seen")

    def _clear(self, event: _Event, now_ms: int, reason: str) -> list[Alert]:
        last, event.alert = event.alert, None
        if last is None:
            return []
        message = f"Cleared: {reason}. At its worst: {self._rule.wording.format(event.peak)}."
        return [
            replace(
                _up_to_date(last, event), state="clear", time_ms=now_ms, value=event.value, message=message
            )
        ]


def _up_to_date(alert: Alert, event: _Event) -> Alert:
    current = event.value if event.current is None else event.current
    return replace(
        alert,
        current_value=current,
        current_ms=event.current_ms or event.seen_ms,
        worst_value=event.peak,
        worst_at=event.peak_at,
    )


def _seniority(event: _Event) -> tuple[bool, int]:
    """A key that sorts the oldest alert first: of events that merge, it goes on."""
    return (False, event.alert.started_ms) if event.alert else (True, event.changing_ms or event.seen_ms)


def alert_id(rule: Rule, time_ms: int, where: Place) -> str:
    """An id like `roti-20240110T001442Z-1S48W`, of the data alone, so a rerun gives the same."""
    spot = in_words(where.lat_deg, where.lon_deg).replace("°", "").replace(" ", "")
    return f"{rule.kind}-{to_utc(time_ms):%Y%m%dT%H%M%SZ}-{spot}"


def _at(where: Place, area_km2: float | None) -> str:
    spot = in_words(where.lat_deg, where.lon_deg)
    if area_km2 is not None:
        return f"at {spot}, over {float(f'{area_km2 / 1e6:.2g}'):g} million km²"
    return f"at {where.stations[0]} ({spot})" + (" and others" if len(where.stations) > 1 else "")
