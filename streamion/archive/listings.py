"""The names of the files in an archive's folder."""

import re
from urllib.parse import unquote, urlencode
from xml.etree import ElementTree

from bs4 import BeautifulSoup

from streamion.archive.catalogue import ListingForm
from streamion.archive.contents import refuse_login_page, refuse_web_page
from streamion.archive.transfer import Down, Transfers, Transient
from streamion.formats.text import decode_text

MAX_PAGES = 100
_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,199}")


def list_folder(transfers: Transfers, folder: str, form: ListingForm, query: str = "") -> set[str]:
    """The names in a folder: only plain ones, which can lead neither out of it nor out of ours."""
    if form == "s3":
        names = _s3_names(transfers, folder, query)
    elif form == "cddis":
        names = transfers.get(folder + "*?list", _cddis_names, query=query)
    else:
        names = transfers.get(folder, _linked_names, query=query)
    return set(filter(_PLAIN_NAME.fullmatch, names))


def _linked_names(page: bytes) -> list[str]:
    refuse_login_page(page)
    links = BeautifulSoup(decode_text(page), "html.parser").find_all("a", href=True)
    paths = (str(link["href"]).partition("?")[0].split("/") for link in links)
    return [unquote(parts[-1]) for parts in paths if ".." not in parts]


def _cddis_names(page: bytes) -> list[str]:
    refuse_web_page(page)
    return [line.split()[0] for line in decode_text(page).splitlines() if line.strip()]


def _s3_names(transfers: Transfers, folder: str, query: str) -> list[str]:
    scheme, _, host, prefix = folder.split("/", 3)
    options, names = {"list-type": "2", "prefix": prefix}, []
    for _ in range(MAX_PAGES):
        page = transfers.get(f"{scheme}//{host}/?{urlencode(options)}", _s3_page, query=query)
        names += [(key.text or "").removeprefix(prefix) for key in page.iterfind("{*}Contents/{*}Key")]
        if not (token := page.findtext("{*}NextContinuationToken")):
            return names
        options["continuation-token"] = token
    raise Down(f"its listing has more than the limit of {MAX_PAGES} pages")


def _s3_page(page: bytes) -> ElementTree.Element:
    refuse_web_page(page)
    try:
        return ElementTree.fromstring(page)
    except ElementTree.ParseError:
        raise Transient("its listing is cut short, or is not S3's") from None
