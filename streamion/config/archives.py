"""`[[archives]]`: a user's own archives, which are tried before the public ones."""

import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator
from yarl import URL

from streamion.archive.catalogue import OBSERVATIONS, PLACEHOLDERS, Kind, ListingForm, Source
from streamion.base.errors import InputError
from streamion.config.logins import Section

_CHANGING_KINDS = ("orbits", "kp", "f107", "xray")
_USUAL_REFRESH_S = 300.0


class ArchiveEntry(Section):
    """One `[[archives]]` table."""

    kind: Kind
    url: str = Field(repr=False)
    name: Annotated[str, Field(pattern=r"^[\w. -]{1,40}$")] | None = None
    listing: ListingForm = "html"
    credit: str = ""
    refresh_s: Annotated[float, Field(ge=30)] | None = None

    def source(self) -> Source:
        """The archive as a source of downloads.

        A file is taken to be rewritten if its address has no date, or if its kind grows during the day.
        """
        url, secret_query = _split_query(self.url)
        name = self.name or str(URL(url).host)
        changes = self.kind in _CHANGING_KINDS or not re.search(r"\{(?!site)", url, re.IGNORECASE)
        refresh_s = self.refresh_s or (_USUAL_REFRESH_S if changes else None)
        credit = " ".join(self.credit.split()) or name
        return Source(name, self.kind, url, self.listing, credit, refresh_s, secret_query=secret_query)

    @field_validator("url")
    @classmethod
    def _is_template(cls, text: str) -> str:
        whole = text.strip().partition("#")[0]
        text, mark, query = whole.partition("?")
        text += mark
        parts = re.fullmatch(r"(https?)://([^/\s{}]+)(/(?:\S*/)?)([^/\s]+)", text, re.IGNORECASE)
        if not parts or ".." in text.split("/"):
            raise InputError("it must look like https://HOST/FOLDER/FILE, with http or https and no blanks")
        scheme, host, folder, name = parts.groups()
        if "@" in host:
            raise InputError("it must hold no login: put that in .netrc")
        if "*" in host + folder:
            raise InputError("only the file's name may have a *")
        if unknown := re.search(r"\{\w*\}?|\}", re.sub(rf"\{{({'|'.join(PLACEHOLDERS)})\}}", "", whole)):
            raise InputError(f"{unknown[0]} is not one of {{{'}, {'.join(PLACEHOLDERS)}}}")
        return f"{URL(f'{scheme}://{host}').origin()}{folder}{name}{query}"

    @model_validator(mode="after")
    def _names_the_station(self) -> Self:
        url = _split_query(self.url)[0]
        if (self.kind in OBSERVATIONS) != ("{site}" in url.rpartition("/")[2].lower()):
            raise InputError(
                "{site} or {SITE} belongs in the file's name of observations, and of no other kind"
            )
        if (self.kind == "hourly_obs") != bool(re.search(r"\{hh?\}", url)):
            raise InputError("{hh} or {h} belongs in the address of kind hourly_obs, and of no other kind")
        return self


def _split_query(url: str) -> tuple[str, str]:
    """The address with the parameters that have a placeholder, and the others, which may be secret."""
    address, _, query = url.partition("?")
    varying = "&".join(part.replace("/", "%2F") for part in query.split("&") if "{" in part)
    fixed = "&".join(part for part in query.split("&") if "{" not in part)
    return f"{address}?{varying}" if varying else address, fixed
