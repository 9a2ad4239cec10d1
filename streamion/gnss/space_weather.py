"""Indices that others measure: Kp, the Sun's X-ray flux and F10.7. They are shown and quoted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS

INDICES = ("kp", "xray_w_m2", "f107_sfu")
_HOLDS_MS = {"kp": 7 * HOUR_MS, "xray_w_m2": 10 * MINUTE_MS, "f107_sfu": 3 * DAY_MS}  # they come late
_FLARE_CLASSES = {"X": 1e-4, "M": 1e-5, "C": 1e-6, "B": 1e-7, "A": 1e-8}


@dataclass(frozen=True, slots=True)
class SpaceWeather:
    """Each index by the `time_ms` at which its interval starts: three hours, a minute and a UTC day."""

    kp: Mapping[int, float] = field(default_factory=dict)
    xray_w_m2: Mapping[int, float] = field(default_factory=dict)
    """GOES, from 0.1 to 0.8 nm."""
    f107_sfu: Mapping[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(map(self.series, INDICES))

    def __or__(self, newer: Self) -> Self:
        return type(self)(*({**self.series(index), **newer.series(index)} for index in INDICES))

    def series(self, index: str) -> dict[int, float]:
        """One of `INDICES`, in order of time."""
        return dict(sorted(getattr(self, index).items()))

    def between(self, from_ms: int, before_ms: int) -> Self:
        every = (self.series(index).items() for index in INDICES)
        return type(self)(*({at: value for at, value in rows if from_ms <= at < before_ms} for rows in every))

    def latest(self, index: str, time_ms: int) -> float | None:
        """The value of the last interval that has begun by then. None if that is too old to quote."""
        values: Mapping[int, float] = getattr(self, index)
        recent = [at for at in values if 0 <= time_ms - at < _HOLDS_MS[index]]
        return values[max(recent)] if recent else None


def flare_class(xray_w_m2: float) -> str:
    """Like `M6.6`."""
    rounded = float(f"{xray_w_m2:.1e}")
    letter = next((letter for letter, least in _FLARE_CLASSES.items() if rounded >= least), "A")
    return f"{letter}{xray_w_m2 / _FLARE_CLASSES[letter]:.1f}"
