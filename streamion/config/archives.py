"""`[[archives]]`: a user's own archives, which are tried before the public ones."""

import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator
from yarl import URL

from streamion.archive.catalogue import PLACEHOLDERS, Kind, ListingForm, Source
from streamion.base.errors import InputError
from streamion.config.logins import Section

_CHANGING_KINDS = ("orbits", "kp", "f107", "xray")
_USUAL_REFRESH_S = 300.0


class ArchiveEntry(Section):
    kind: Kind
    url: str
    name: Annotated[str, Field(pattern=r"^[\w. -]{1,40}$")] | None = None
    listing: ListingForm = "html"
    credit: str = ""
    refresh_s: Annotated[float, Field(ge=30)] | None = None

    def source(self) -> Source:
        """A file is taken to be rewritten if its address has no date, or if its kind grows during the day."""
        name = self.name or str(URL(self.url).host)
        changes = self.kind in _CHANGING_KINDS or not re.search(r"\{(?!site)", self.url, re.IGNORECASE)
        refresh_s = self.refresh_s or (_USUAL_REFRESH_S if changes else None)
        return Source(
            name, self.kind, self.url, self.listing, " ".join(self.credit.split()) or name, refresh_s
        )

    @field_validator("url")
    @classmethod
    def _is_template(cls, text: str) -> str:
        text = text.strip()
        parts = re.fullmatch(r"(https?)://([^/\s{}]+)(/(?:\S*/)?)([^/\s]+)", text, re.IGNORECASE)
        if not parts or ".." in text.split("/"):
            raise InputError("it must look like https://HOST/FOLDER/FILE, with http or https and no blanks")
        scheme, host, folder, name = parts.groups()
        if "@" in host:
            raise InputError("it must hold no login: put that in .netrc")
        if "*" in host + folder:
            raise InputError("only the file's name may have a *")
        if unknown := re.search(r"\{\w*\}?|\}", re.sub(rf"\{{({'|'.join(PLACEHOLDERS)})\}}", "", text)):
            raise InputError(f"{unknown[0]} is not one of {{{'}, {'.join(PLACEHOLDERS)}}}")
        return f"{URL(f'{scheme}://{host}').origin()}{folder}{name}"

    @model_validator(mode="after")
    def _names_the_station(self) -> Self:
        if (self.kind == "obs") != ("{site}" in self.url.rpartition("/")[2].lower()):
            raise InputError("{site} or {SITE} belongs in the file's name of kind obs, and of no other kind")
        return self
