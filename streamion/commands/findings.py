"""What `streamion check` finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from streamion.base.errors import InputError

_LISTED = 8


@dataclass(frozen=True, slots=True)
class Finding:
    """One line of `check`. A warning is what may be right as it is. No finding holds a password."""

    level: Literal["ok", "warning", "PROBLEM"]
    subject: str
    text: str


def attempt(subject: str, job: Callable[[], str]) -> list[Finding]:
    """Run one check.

    `job` says what is well, or nothing if there was nothing to try, or raises InputError.
    """
    try:
        text = job()
    except InputError as error:
        return [Finding("PROBLEM", subject, str(error))]
    return [Finding("ok", subject, text)] if text else []


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
