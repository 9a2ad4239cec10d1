"""A map and its code biases against a reference. No offset is fitted to a reference map."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import Position, distance_km, lat_lon_rad
from streamion.gnss.maps import Grid, MapSeries
from streamion.gnss.signals import GPS, pair_id
from streamion.gnss.time import iso_utc, to_utc

NEAR_KM = 1000.0
C1W_C2W = pair_id("C1W-C2W")


@dataclass(frozen=True, slots=True)
class MapScore:
    """Statistics of map minus reference, weighted by area.

    `within_sigma` is the share of differences inside the two RMS maps added in quadrature, and
    `sigma_tecu` the mean of the map's own. Both are None if the map has no RMS map.
    """

    bias_tecu: float
    rms_tecu: float
    std_tecu: float
    sigma_tecu: float | None
    within_sigma: float | None
    samples: int


@dataclass(frozen=True, slots=True)
class MapDifferences:
    """Map minus reference at the reference's epochs and nodes: time, row, column. NaN where either lacks."""

    grid: Grid
    time_ms: Ints
    difference_tecu: Floats
    sigma_tecu: Floats | None
    reference_sigma_tecu: Floats | None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The differences from several references on one grid, one after the other."""

        def sigmas_tecu(layers: list[Floats | None]) -> Floats | None:
            if all(each is None for each in layers):
                return None
            unknown = (np.full_like(part.difference_tecu, np.nan) for part in parts)
            return np.concatenate(
                [nan if each is None else each for each, nan in zip(layers, unknown, strict=True)]
            )

        return cls(
            parts[0].grid,
            np.concatenate([part.time_ms for part in parts]),
            np.concatenate([part.difference_tecu for part in parts]),
            sigmas_tecu([part.sigma_tecu for part in parts]),
            sigmas_tecu([part.reference_sigma_tecu for part in parts]),
        )

    def score(self, where: Bools | bool = True) -> MapScore | None:
        """The score over the nodes (or times and nodes) chosen by `where`. None if there are none."""
        chosen = self._valid() & where
        if not chosen.any():
            return None
        weights, difference_tecu = self._weights()[chosen], self.difference_tecu[chosen]
        bias_tecu = float(np.average(difference_tecu, weights=weights))
        rms_tecu, std_tecu = (
            float(np.sqrt(np.average((difference_tecu - centre) ** 2, weights=weights)))
            for centre in (0, bias_tecu)
        )
        return MapScore(bias_tecu, rms_tecu, std_tecu, *self._sigma_and_share(chosen), len(weights))

    def by_region(self) -> dict[str, MapScore | None]:
        return {name: self.score(nodes) for name, nodes in region_nodes(self.grid).items()}

    def by_sigma_tercile(self) -> list[MapScore | None]:
        """The thirds of the area with the lowest, middle and highest sigma. Empty without an RMS map."""
        if self.sigma_tecu is None or not (known := self._valid() & np.isfinite(self.sigma_tecu)).any():
            return []
        lower, upper = np.quantile(
            self.sigma_tecu[known], [1 / 3, 2 / 3], weights=self._weights()[known], method="inverted_cdf"
        )
        tercile = np.digitize(self.sigma_tecu, [lower, upper], right=True)
        return [self.score(known & (tercile == index)) for index in range(3)]

    def _weights(self) -> Floats:
        return np.broadcast_to(self.grid.area_weights, self.difference_tecu.shape)

    def _valid(self) -> Bools:
        return np.asarray(np.isfinite(self.difference_tecu) & (self.grid.area_weights > 0))

    def _sigma_and_share(self, chosen: Bools) -> tuple[float | None, float | None]:
        if self.sigma_tecu is None or not (chosen := chosen & np.isfinite(self.sigma_tecu)).any():
            return None, None
        theirs_tecu = (
            0.0 if self.reference_sigma_tecu is None else np.nan_to_num(self.reference_sigma_tecu[chosen])
        )
        within = np.abs(self.difference_tecu[chosen]) <= np.hypot(self.sigma_tecu[chosen], theirs_tecu)
        sigma_tecu, share = np.average(
            np.array([self.sigma_tecu[chosen], within]), axis=1, weights=self._weights()[chosen]
        )
        return float(sigma_tecu), float(share)


def map_differences(maps: MapSeries, reference: MapSeries, from_ms: int | None = None) -> MapDifferences:
    """Map minus reference, from `from_ms` on, within the span of `maps`, without a 24:00 map."""
    times_ms = reference.time_ms
    scored = (times_ms >= max(maps.time_ms[0], from_ms or 0)) & (times_ms <= maps.time_ms[-1])
    if len(times_ms) > 1 and to_utc(int(times_ms[-1])).strftime("%H:%M") == "00:00":
        scored[-1] = False
    if not scored.any():
        since = f" from {iso_utc(from_ms)} on" if from_ms else ""
        raise InputError(
            f"the map ({_span(maps)}) covers no epoch of the reference ({_span(reference)}){since}"
        )

    def on_reference(values: Floats) -> Floats:
        return np.array(
            [maps.sample(values, time_ms, *reference.grid.nodes_rad) for time_ms in times_ms[scored]]
        )

    return MapDifferences(
        reference.grid,
        times_ms[scored],
        on_reference(maps.vtec_tecu) - reference.vtec_tecu[scored],
        None if maps.sigma_tecu is None else on_reference(maps.sigma_tecu),
        None if reference.sigma_tecu is None else reference.sigma_tecu[scored],
    )


def _span(maps: MapSeries) -> str:
    return f"{iso_utc(int(maps.time_ms[0]))} to {iso_utc(int(maps.time_ms[-1]))}"


def near_nodes(grid: Grid, stations: Iterable[Position]) -> Bools:
    """The nodes within `NEAR_KM` of a station."""
    near = np.zeros(grid.shape, bool)
    for position_m in stations:
        near |= distance_km(*grid.nodes_rad, *lat_lon_rad(position_m)) <= NEAR_KM
    return near


def region_nodes(grid: Grid) -> dict[str, Bools]:
    """Six regions, split at 0 degrees of longitude and at 30 north and south."""
    lat_deg, east = grid.lat_deg[:, None], grid.lon_deg % 360 < 180
    bands = {"north": lat_deg > 30, "low": np.abs(lat_deg) <= 30, "south": lat_deg < -30}
    sides = {"west": ~east, "east": east}
    return {
        f"{band}_{side}": rows & columns for band, rows in bands.items() for side, columns in sides.items()
    }


@dataclass(frozen=True, slots=True)
class DcbScore:
    """Biases minus the reference's, on the datum of the satellites that both have."""

    rms_ns: float
    p90_ns: float
    by_owner_ns: dict[str, float]


def dcb_scores(biases: Biases, reference: Biases) -> tuple[DcbScore | None, DcbScore | None]:
    """The scores of the GPS satellites' C1W-C2W and of the receivers'. None where the two share none.

    Only the sum of a satellite's and a receiver's bias is measured, so the mean that is taken from
    the satellites' differences is added to the receivers'.
    """

    def differences_ns(receiver: bool) -> dict[str, float]:
        ours, theirs = (_dcb_ns(table, receiver) for table in (biases, reference))
        return {owner: ours[owner] - theirs[owner] for owner in sorted(ours.keys() & theirs.keys())}

    satellites_ns = differences_ns(receiver=False)
    if not satellites_ns:
        return None, None
    datum_ns = float(np.mean(list(satellites_ns.values())))
    return _dcb_score(satellites_ns, -datum_ns), _dcb_score(differences_ns(receiver=True), datum_ns)


def _dcb_ns(biases: Biases, receiver: bool) -> dict[str, float]:
    rows = (biases.receiver == receiver) & (biases.system == GPS) & (biases.pair == C1W_C2W)
    rows &= np.isfinite(biases.dcb_ns)
    return dict(zip(biases.owner[rows].tolist(), biases.dcb_ns[rows].tolist(), strict=True))


def _dcb_score(differences_ns: dict[str, float], shift_ns: float) -> DcbScore | None:
    if not differences_ns:
        return None
    by_owner_ns = {owner: difference_ns + shift_ns for owner, difference_ns in differences_ns.items()}
    sizes_ns = np.abs(list(by_owner_ns.values()))
    return DcbScore(float(np.sqrt(np.mean(sizes_ns**2))), float(np.quantile(sizes_ns, 0.9)), by_owner_ns)
