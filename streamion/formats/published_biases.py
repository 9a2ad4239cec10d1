"""Code biases from the files of analysis centres, each counting for its own time and owner."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from statistics import median

from streamion.base.arrays import Ints
from streamion.base.errors import InputError
from streamion.formats.bias_sinex import read_dated_bias_sinex
from streamion.formats.bias_tables import BiasRow, DatedBias, bias_table, derived_pairs, without_constraints
from streamion.formats.dcb import read_dcb
from streamion.formats.files import FileKind, detect
from streamion.formats.ionex import read_ionex
from streamion.gnss.biases import LEAST_SIGMA_NS, Biases
from streamion.gnss.geodesy import Position
from streamion.gnss.time import DAY_MS

_log = logging.getLogger(__name__)

# By whether the owner is a receiver. Two sigmas of this random walk cover 99% of the changes
# between CODE's biases of successive days, and between CAS's of 2024-010 and 2024-035.
_WALK_NS_PER_ROOT_DAY = {False: 0.1, True: 0.5}
_MAX_AGE_DAYS = {False: 100, True: 35}  # then a swapped vehicle or receiver is too likely
_SAME_SITE_M = 10_000  # a sourcetable's position is good to a kilometre or two

_Owner = tuple[str, bool, int]
"""A name, whether it is a receiver's, and a system."""


def read_bias_file(data: bytes, notes: Counter[str] | None = None) -> list[DatedBias]:
    """The rows of a Bias-SINEX file, a CODE DCB file or an IONEX header."""
    match detect(data):
        case FileKind.BIAS_SINEX:
            return read_dated_bias_sinex(data, notes)
        case FileKind.DCB:
            return read_dcb(data, notes)
        case FileKind.IONEX:
            ionex = read_ionex(data)
            if notes is not None:
                notes.update(ionex.notes)
            return ionex.dated_biases
    raise InputError("biases must come from a Bias-SINEX, CODE DCB or IONEX file")


class PublishedBiases:
    """The biases of several files. The one nearest in time counts, and of two as near the first file's.

    `warn` is told once why biases that were asked for are not given.
    `long_names` has the IGS long names of the stations that go by four characters.
    A station whose `positions_m` is far from its name's in `listed_m` is not the one that the files mean.
    """

    def __init__(
        self, files: Sequence[Sequence[DatedBias]] = (), warn: Callable[[str], None] = _log.warning
    ) -> None:
        self.long_names: Mapping[str, str] = {}
        self.positions_m: Mapping[str, Position] = {}
        self.listed_m: Mapping[str, Position] = {}
        self._warn, self._warned = warn, set[str]()
        self._rows: dict[_Owner, list[tuple[int, DatedBias]]] = defaultdict(list)
        self._constrained: set[_Owner] = set()
        self._files = len(files)
        for number, file in enumerate(files):
            rows, constrained = without_constraints(file)
            self._constrained |= constrained
            for row in rows:
                self._rows[row.bias[:3]].append((number, row))
                if row.bias.receiver and row.identity not in ("", row.bias.owner):
                    by_long_name = row._replace(bias=row.bias._replace(owner=row.identity))
                    self._rows[by_long_name.bias[:3]].append((number, by_long_name))
        self._owners: dict[str | None, list[_Owner]] = defaultdict(list)  # None: the satellites
        for owner in sorted(self._rows.keys() | self._constrained):
            self._owners[owner[0] if owner[1] else None].append(owner)
        self._tables: dict[str | None, tuple[int, int, Biases]] = {}
        self._datums_ns: dict[tuple[int, int, int], dict[int, float]] = {}

    def __bool__(self) -> bool:
        return bool(self._rows or self._constrained)

    def at(self, time_ms: int, stations: Collection[str]) -> Biases:
        """Every pair of codes that is known for the satellites and for those stations, at that time."""
        names = [None, *(name for name in stations if name in self._owners)]
        return Biases.concat([self._table(name, time_ms) for name in names])

    def along(self, time_ms: Ints, station: str) -> Iterator[tuple[slice, Biases]]:
        """The biases at ascending times, for each run of rows in which they stay the same: a day at most."""
        start = 0
        while start < len(time_ms):
            first_ms = int(time_ms[start])
            end_ms = min(self._steady_span_ms(name, first_ms)[1] for name in (None, station))
            stop = int(time_ms.searchsorted(end_ms))
            yield slice(start, stop), self.at(first_ms, [station])
            start = stop

    def _steady_span_ms(self, station: str | None, time_ms: int) -> tuple[int, int]:
        day_ms = time_ms // DAY_MS * DAY_MS
        rows = (row for owner in self._owners.get(station, ()) for _, row in self._rows[owner])
        edges_ms = {day_ms, day_ms + DAY_MS}.union(*((row.start_ms, row.end_ms) for row in rows))
        return max(at for at in edges_ms if at <= time_ms), min(at for at in edges_ms if at > time_ms)

    def _table(self, station: str | None, time_ms: int) -> Biases:
        start_ms, end_ms, table = self._tables.get(station, (0, 0, Biases.empty()))
        if not start_ms <= time_ms < end_ms:
            start_ms, end_ms = self._steady_span_ms(station, time_ms)
            owners, middle_ms = self._owners.get(station, []), (start_ms + end_ms) // 2
            table = bias_table(row for owner in owners for row in self._pairs(owner, middle_ms))
            self._tables[station] = start_ms, end_ms, table
            self._name_unused(station, owners, middle_ms)
        return table

    def _pairs(self, owner: _Owner, time_ms: int) -> list[BiasRow]:
        """One owner's biases at that time.

        A pair that follows from rows of the right time goes before one published for another time.
        """
        pairs: dict[int, BiasRow] = {}
        for age_ms, file, rows in self._solutions(owner, time_ms):
            datum_ns = self._datum_ns(file, owner[2], time_ms) if self._files > 1 else {}
            walk_ns = _WALK_NS_PER_ROOT_DAY[owner[1]] * math.sqrt(age_ms / DAY_MS)
            for row in rows:
                shift_ns = datum_ns.get(row.pair, 0.0) * (-1 if row.receiver else 1)
                sigma_ns = math.hypot(max(row.sigma_ns, LEAST_SIGMA_NS[row.receiver]), walk_ns)
                pairs.setdefault(row.pair, row._replace(dcb_ns=row.dcb_ns + shift_ns, sigma_ns=sigma_ns))
            if len(pairs) > len(rows):  # it has met another solution
                pairs = {row.pair: row for row in derived_pairs(pairs.values())}
        return list(pairs.values())

    def _solutions(self, owner: _Owner, time_ms: int) -> list[tuple[int, int, list[BiasRow]]]:
        """The age, file and pairs of each solution for the owner that adds a signal, best first."""
        groups: dict[tuple[int, int], list[BiasRow]] = defaultdict(list)
        for file, row in self._usable(owner, time_ms):
            groups[row.age_ms(time_ms), file].append(row.bias)
        solutions, seen = [], set[int]()
        for (age_ms, file), rows in sorted(groups.items()):
            if not age_ms or not seen.issuperset(row.pair for row in rows):
                solutions.append((age_ms, file, derived_pairs(rows)))
                seen.update(row.pair for row in rows)
        return solutions

    def _usable(self, owner: _Owner, time_ms: int) -> list[tuple[int, DatedBias]]:
        """The rows that are not too old, and not those of another vehicle or of a namesake."""
        name, receiver, _ = owner
        own_m, listed_m = self.positions_m.get(name), self.listed_m.get(name)
        if receiver and own_m and listed_m and math.dist(own_m, listed_m) > _SAME_SITE_M:
            return []
        rows = [
            each for each in self._rows[owner] if each[1].age_ms(time_ms) <= _MAX_AGE_DAYS[receiver] * DAY_MS
        ]
        if receiver:
            identities = {self.long_names[name]} if name in self.long_names else _identities(rows)
        else:
            current = [each for each in rows if not each[1].age_ms(time_ms)]
            earlier = [each for each in rows if each[1].end_ms <= time_ms]
            later = [each for each in rows if each[1].start_ms > time_ms]
            nearest = [
                min(side, key=lambda each: each[1].age_ms(time_ms)) for side in (earlier, later) if side
            ]
            identities = _identities(current[:1] or nearest)
        if len(identities) > 1:
            return []
        return [each for each in rows if not identities or each[1].identity in ("", *identities)]

    def _datum_ns(self, file: int, system: int, time_ms: int) -> dict[int, float]:
        """What moves a file's satellite biases, pair by pair, to the zero of the file that counts first."""
        if (file, system, time_ms) not in self._datums_ns:
            shifts_ns = defaultdict(list)
            for owner in self._owners.get(None, ()):
                first_ns: dict[int, float] = {}
                for _, number, rows in self._solutions(owner, time_ms) if owner[2] == system else ():
                    for row in rows:
                        first_ns.setdefault(row.pair, row.dcb_ns)
                        if number == file:
                            shifts_ns[row.pair].append(first_ns[row.pair] - row.dcb_ns)
            self._datums_ns[file, system, time_ms] = {pair: median(each) for pair, each in shifts_ns.items()}
        return self._datums_ns[file, system, time_ms]

    def _name_unused(self, station: str | None, owners: list[_Owner], time_ms: int) -> None:
        reasons = set()
        if self._constrained.intersection(owners):
            reasons.add("those that are equal on two frequencies are a clock analysis's constraint")
        published = [owner for owner in owners if self._rows[owner]]
        if published and not any(self._usable(owner, time_ms) for owner in published):
            reasons.add("they are of another time or station" if station else "they are of another time")
        for reason in sorted(reasons):
            warning = f"published biases of {station or 'satellites'} are not used: {reason}"
            if warning not in self._warned:
                self._warned.add(warning)
                self._warn(warning)


def _identities(rows: list[tuple[int, DatedBias]]) -> set[str]:
    return {row.identity for _, row in rows} - {""}
