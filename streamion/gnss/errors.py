"""The one exception that reaches users as a message and not as a traceback."""


class InputError(ValueError):
    """A file, stream, setting or argument that cannot be used. The message names the cause."""
