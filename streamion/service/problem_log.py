"""Writes each problem to the log when it begins, with what to do, and again when it is over."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable

from streamion.base.problems import Problem

log = logging.getLogger(__name__)

OVER_AFTER_S = 60.0
"""A problem that returns within this time is the same one, so one that comes and goes is logged once."""
REMINDER_S = 3600.0

_FIGURES = re.compile(r"\d")
_LOGGED_WHERE_FOUND = ("config", "checkpoint")


class ProblemLog:
    """The log of problems. One is logged again when its words change, but not when only its figures do."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], tuple[Problem, float]] = {}
        self._logged_s: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)

    def update(self, problems: Iterable[Problem], now_s: float) -> None:
        """Log what has begun or ended. `problems` are all that are present now."""
        for problem in problems:
            key = problem.kind, problem.subject or problem.advice
            self._seen[key] = problem, now_s
            logged_s, words = self._logged_s[key], _FIGURES.sub("", problem.text)
            if problem.kind in _LOGGED_WHERE_FOUND:
                logged_s.setdefault(words, now_s)
            if words not in logged_s or now_s - logged_s[words] >= REMINDER_S:
                logged_s[words] = now_s
                log.warning("%s", problem.sentence, extra={"alike": problem.kind})
        for key, (problem, seen_s) in list(self._seen.items()):
            if now_s - seen_s >= OVER_AFTER_S:
                del self._seen[key], self._logged_s[key]
                log.info("no longer the case: %s", problem, extra={"alike": problem.kind})
