"""Version 1 of the wire form carries a problem as its sentence. This gives it its fields again."""

import re
from functools import lru_cache

from streamion.gnss.problems import Problem

_SUBJECT = re.compile(r"(?:([A-Z]\d\d(?:, [A-Z]\d\d)*)|([A-Z0-9_-]+)|(shard \d+/\d+)): (.*)", re.DOTALL)
_KINDS = {
    "clock": "its time is",
    "unusable_stream": "nothing that it sends",
    "caster": "sourcetable|no usable stream",
    "shards": "^shard",
    "virtual": "virtual",
    "position": "position",
    "glonass_channel": "channel",
    "unhealthy_satellite": "unhealthy",
    "orbits": "ephemeri|orbit",
    "signals": "frequency",
}


@lru_cache(maxsize=4096)
def read_problem(sentence: str) -> Problem:
    kind = next((kind for kind, words in _KINDS.items() if re.search(words, sentence)), "other")
    if not (found := _SUBJECT.fullmatch(sentence)):
        return Problem(kind, sentence)
    satellites, station, shard, text = found.groups("")
    if kind in ("clock", "unusable_stream"):  # a station may be named like a satellite
        return Problem(kind, text, station=station or satellites)
    return Problem(kind, text, "", station, tuple(satellites.split(", ")) if satellites else (), shard)
