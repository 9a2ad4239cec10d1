"""The code biases in the header of an IONEX file."""

import re
from collections import ChainMap, Counter
from dataclasses import dataclass, field

from streamion.formats.bias_tables import BiasRow, nanoseconds, skip_rows
from streamion.formats.names import station_name
from streamion.gnss.signals import SYSTEM_NAMES, SYSTEMS, pair_id, satellite_id, satellite_name

_USUAL_PAIRS = {
    "G": "C1W-C2W",
    "R": "C1P-C2P",
}  # P1-P2; other systems count only where a comment names theirs
_PAIR_COMMENT = re.compile(
    r"REFERENCE OBSERVABLES FOR (\w+).*?(?:\((\w)\))? *: *(C\d[A-Z]-C\d[A-Z])", re.ASCII
)
_SYSTEM_LETTERS = {name.upper(): letter for letter, name in SYSTEM_NAMES.items()}
_OTHER_CODES = re.compile(r"\b(?!P1 ?- ?P2|C1W ?- ?C2W|C1P ?- ?C2P)[PC]\d[A-Z]? ?- ?[PC]\d[A-Z]?\b")


@dataclass
class _Block:
    """One block of auxiliary data.

    `other_codes` is what its title names in place of P1-P2. `pairs` are those that its comments name.
    """

    other_codes: str = ""
    pairs: dict[tuple[str, str], str] = field(default_factory=dict)


class HeaderBiases:
    """The code biases of one header, collected line by line.

    A block that is titled with other codes than P1-P2 is left out. Of two values the first counts.
    """

    def __init__(self, notes: Counter[str]) -> None:
        self._notes = notes
        self._block = self._outside = _Block(pairs={("", each): pair for each, pair in _USUAL_PAIRS.items()})
        self._values: list[tuple[_Block, str, bool, str, tuple[float, float]]] = []
        self._unreadable: list[tuple[int, str]] = []

    def start_block(self, title: str) -> None:
        match = _OTHER_CODES.search(title)
        self._block = _Block(match[0] if match else "")

    def end_block(self) -> None:
        self._block = self._outside

    def comment(self, text: str) -> None:
        """CODE names each system's and each station's signals in comments."""
        if match := _PAIR_COMMENT.match(text):
            name, letter, pair = match.groups()
            self._block.pairs[(name, letter) if letter else ("", _SYSTEM_LETTERS.get(name, ""))] = pair

    def add(self, number: int, text: str, *, receiver: bool) -> None:
        letter = text[3].strip() or "G"
        if letter not in SYSTEMS or "*" in text:  # Fortran prints stars for what overflows
            return
        if codes := self._block.other_codes:
            self._notes[f"{codes} biases in the header left out: only P1-P2 is read"] += 1
            return
        try:
            if receiver:
                owner, words = station_name(text[6:].split()[0]), text[20:].split()
            else:
                owner, words = satellite_name(satellite_id(letter + text[4:6])), text[6:].split()
            values = nanoseconds(words[-2]), nanoseconds(words[-1])
            self._values.append((self._block, owner, receiver, letter, values))
        except (ValueError, IndexError):
            self._unreadable.append((number, text))

    def rows(self) -> list[BiasRow]:
        skip_rows(self._unreadable, len(self._values), self._notes)
        rows: dict[tuple[object, ...], BiasRow] = {}
        for block, owner, receiver, letter, values in self._values:
            pairs = ChainMap(block.pairs, self._outside.pairs)
            if pair := pairs.get((owner, letter)) or pairs.get(("", letter)):
                row = BiasRow(owner, receiver, SYSTEMS.index(letter), pair_id(pair), *values)
                if rows.setdefault(row[:4], row) != row:
                    self._notes["second biases of a satellite or station in the header left out"] += 1
        return list(rows.values())
