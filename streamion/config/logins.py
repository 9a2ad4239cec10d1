"""Addresses to listen on, and passwords that stay out of the config file and of all output."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, SecretStr, ValidationInfo

from streamion.base.errors import InputError
from streamion.formats.text import decode_text
from streamion.net.address import host_and_port, join_host_port


def beside_config(path: Path, info: ValidationInfo) -> Path:
    """A path, counted from the config's folder. A `~` that names no user stays, as in a shell."""
    with suppress(RuntimeError):
        path = path.expanduser()
    return Path((info.context or {}).get("folder", ""), path)


ConfigPath = Annotated[Path, AfterValidator(beside_config)]
"""A relative path starts at the config file's folder."""


class Section(BaseModel):
    """A table of the config. It refuses unknown keys, and its errors quote no value."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, allow_inf_nan=False)


class Listen(NamedTuple):
    """An address to listen on."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """`HOST:PORT`, `[IPV6]:PORT`, or a port alone for loopback. Port 0 takes a free one."""
        host, _, port = text.strip().rpartition(":")
        try:
            return cls(*host_and_port(f"{host or '127.0.0.1'}:{port}", lowest_port=0))
        except ValueError:
            raise InputError("an address to listen on must look like 127.0.0.1:8080") from None

    def __str__(self) -> str:
        return join_host_port(*self)


ListenText = Annotated[str, AfterValidator(lambda text: str(Listen.parse(text)))]


class Login(Section):
    """A user and a password.

    A password comes from the file itself, from an environment variable, or from a file of its own.
    """

    user: str | None = None
    password: SecretStr | None = None
    password_env: str | None = None
    password_file: ConfigPath | None = None

    def read_password(self) -> str | None:
        return read_secret("password", self.password, self.password_env, self.password_file)

    def credentials(self) -> tuple[str, str] | None:
        password = self.read_password()
        if bool(self.user) != bool(password):
            raise InputError("a login needs both a user and a password")
        return (self.user, password) if self.user and password else None


def read_secret(key: str, value: SecretStr | None, variable: str | None, path: Path | None) -> str | None:
    if sum(source is not None for source in (value, variable, path)) > 1:
        raise InputError(f"give only one of {key}, {key}_env and {key}_file")
    if re.search(r"\w\w:/", f"{variable} {path}"):  # the messages below would show it
        raise InputError(f"{key}_env and {key}_file say where it is kept: a URL itself goes under `url`")
    if variable is not None:
        if not os.environ.get(variable):
            raise InputError(f"the environment variable {variable}, named by {key}_env, is not set")
        return os.environ[variable]
    if path is not None:
        try:
            return decode_text(path.read_bytes()).strip("\n")
        except OSError as error:
            raise InputError(f"cannot read {path}, named by {key}_file: {error.strerror}") from None
    return value.get_secret_value() if value else None
