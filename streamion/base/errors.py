"""The one exception that reaches users as a message and not as a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, stream, setting or argument that cannot be used. The message names the cause."""


class UsageError(InputError):
    """The command line or the config is wrong."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the message of any InputError that does not have it."""
    try:
        yield
    except InputError as error:
        if str(source) in str(error):
            raise
        raise InputError(f"{source}: {error}") from None


@contextmanager
def writing_to(place: object, advice: str = "") -> Iterator[None]:
    """Turn an OSError into an InputError that names the file or folder, and perhaps what to do."""
    try:
        yield
    except OSError as error:
        cause = f"cannot write to {place}: {error.strerror}"
        raise InputError(f"{cause}. {advice}" if advice else cause) from None
