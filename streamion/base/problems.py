"""Something that is wrong while the monitor runs, as a value. Any package may make up a new kind."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """Code decides by the fields. Only the log and the outputs put a problem into words."""

    kind: str
    """A fixed word in snake case, such as `disk`. It is the `cause` label of the metrics, and so public."""
    text: str
    """What is wrong, without its subject: `its clock is 40 s ahead of the network's`."""
    advice: str = ""
    """What the operator can do about it, as an imperative: `set the receiver's clock`."""
    station: str = ""
    satellites: tuple[str, ...] = ()
    part: str = ""
    """What it concerns if that is neither a station nor satellites: a shard, a caster, a region, a rule."""

    @property
    def subject(self) -> str:
        """Empty for a problem of the whole service."""
        return self.station or ", ".join(self.satellites) or self.part

    @property
    def sentence(self) -> str:
        """What is wrong, and what to do."""
        return f"{self}. {self.advice[:1].upper()}{self.advice[1:]}" if self.advice else str(self)

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}" if self.subject else self.text
