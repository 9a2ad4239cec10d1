"""The levels at which alerts start."""

import math
from dataclasses import dataclass, fields
from typing import get_args

from streamion.alerts.results import AlertKind
from streamion.gnss.errors import InputError

ALERT_KINDS: tuple[AlertKind, ...] = get_args(AlertKind)


@dataclass(frozen=True)
class AlertSettings:
    """`kinds` lists the alerts that may be raised. Indices and layers are computed whatever it says."""

    kinds: tuple[AlertKind, ...] = ALERT_KINDS
    high_tec_moderate_tecu: float = 125.0  # the aviation advisory levels
    high_tec_severe_tecu: float = 175.0
    enhancement_moderate_percent: float = 43.0  # W-index +3
    enhancement_severe_percent: float = 100.0  # W-index +4
    depletion_moderate_percent: float = 30.0  # W-index -3
    depletion_severe_percent: float = 50.0  # W-index -4
    departure_floor_tecu: float = 5.0
    roti_moderate_tecu_min: float = 0.5
    roti_severe_tecu_min: float = 1.0
    flare_moderate_tecu_min: float = 0.2
    flare_severe_tecu_min: float = 1.0
    gradient_moderate_mm_km: float = 4.0
    gradient_severe_mm_km: float = 8.0

    def __post_init__(self) -> None:
        if unknown := [kind for kind in self.kinds if kind not in ALERT_KINDS]:
            raise InputError(
                f"alert kind {unknown[0]!r} does not exist: choose from {', '.join(ALERT_KINDS)}"
            )
        levels = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "kinds"}
        for name, level in levels.items():
            if not (math.isfinite(level) and level > 0):
                raise InputError(f"{name} is {level}: give a number above 0")
        for name, level in levels.items():
            severe = name.replace("_moderate_", "_severe_")
            if levels[severe] < level:
                raise InputError(f"{severe} ({levels[severe]}) is below {name} ({level}): raise it")
        if self.depletion_severe_percent >= 100:
            raise InputError(
                f"depletion_severe_percent is {self.depletion_severe_percent}: keep it below 100"
            )
