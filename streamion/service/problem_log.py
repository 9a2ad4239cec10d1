"""Writes each problem to the log when it begins, with what to do, and again when it is over."""

import logging
from collections import defaultdict
from collections.abc import Iterable

from streamion.gnss.problems import Problem

log = logging.getLogger(__name__)

OVER_AFTER_S = 60.0
"""A problem that returns within this time is the same one, so one that comes and goes is logged once."""
REMINDER_S = 3600.0
MAX_NAMED = 10
"""Of one kind at one time. The rest are counted."""

_LOGGED_WHERE_FOUND = ("config", "checkpoint")


class ProblemLog:
    """Problems of one kind and subject are one, even if the figures in their text change."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], tuple[Problem, float]] = {}
        self._logged_s: dict[tuple[str, str], float] = {}

    def update(self, problems: Iterable[Problem], now_s: float) -> None:
        """`problems` are all that are present now."""
        due, over = [], []
        for problem in problems:
            key = problem.kind, problem.subject or problem.advice
            self._seen[key] = problem, now_s
            if problem.kind in _LOGGED_WHERE_FOUND:
                self._logged_s.setdefault(key, now_s)
            if key not in self._logged_s or now_s - self._logged_s[key] >= REMINDER_S:
                self._logged_s[key] = now_s
                due.append(problem)
        for key, (problem, seen_s) in list(self._seen.items()):
            if now_s - seen_s >= OVER_AFTER_S:
                del self._seen[key], self._logged_s[key]
                over.append(problem)
        for line in _lines(due, with_advice=True):
            log.warning("%s", line)
        for line in _lines(over, with_advice=False):
            log.info("no longer the case: %s", line)


def _lines(problems: list[Problem], *, with_advice: bool) -> list[str]:
    by_kind = defaultdict(list)
    for problem in problems:
        by_kind[problem.kind].append(problem.sentence if with_advice else str(problem))
    lines = []
    for kind, sentences in by_kind.items():
        lines += sentences[:MAX_NAMED]
        if len(sentences) > MAX_NAMED:
            lines.append(f"and {len(sentences) - MAX_NAMED} more problems of the kind `{kind}`")
    return lines
