"""Why a rule can raise no alert."""

from streamion.alerts.results import AlertKind
from streamion.alerts.thresholds import ALERT_KINDS, AlertSettings
from streamion.base.problems import Problem
from streamion.gnss.time import SECOND_MS

_LONGEST_ROTI_INTERVAL_S = 60  # five rates in five minutes
_ON_RAYS: tuple[AlertKind, ...] = ("roti", "flare", "gradient")

NO_HISTORY = Problem(
    "rule_blind",
    "blind to storms, as it has no earlier day to compare this hour with",
    "seed it with a week or more of IONEX maps: `history` in the config, --prior, or run --online",
    part="tec_departure",
)


def rules_off(settings: AlertSettings, interval_ms: int | None) -> list[Problem]:
    """A notice for each rule that cannot work. `interval_ms` is None for published maps."""
    problems = []
    for kind in ALERT_KINDS:
        if kind not in settings.kinds:
            problems.append(
                Problem("rule_off", "off in the config", "add it to `kinds` under [alerts]", part=kind)
            )
        elif interval_ms is None:
            if kind in _ON_RAYS:
                text = "off, as published maps hold no rays"
                problems.append(Problem("rule_off", text, "replay observations for it", part=kind))
        elif kind == "roti" and interval_ms > _LONGEST_ROTI_INTERVAL_S * SECOND_MS:
            text = f"off, as an interval of {interval_ms // SECOND_MS} s is too long for ROTI"
            advice = f"give an --interval of {_LONGEST_ROTI_INTERVAL_S} s or less"
            problems.append(Problem("rule_off", text, advice, part=kind))
    return problems
