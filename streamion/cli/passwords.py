"""Keeps passwords out of error messages, and out of the process list, which every user can read."""

import os
import re
import sys
from getpass import getpass
from urllib.parse import quote

from streamion.net.address import UrlParts

_LOGIN = re.compile(r"(?<=://).*(?=@)", re.DOTALL)


def hide_logins() -> None:
    """Replace the login of each address on this process's command line with stars."""
    shown = [_LOGIN.sub("***", word) for word in sys.orig_argv]
    if shown != sys.orig_argv:
        os.environ["SPT_NOENV"] = "1"  # or the library overwrites the environment too
        from setproctitle import setproctitle

        setproctitle(os.fsencode(" ".join(shown)).decode(errors="replace"))


def without_logins(text: str) -> str:
    """A message without the command line's logins, as when an address was given in place of a path."""
    for login in filter(None, map(_LOGIN.search, sys.argv)):
        if ":" in login[0]:
            text = text.replace(f"{login[0]}@", "***@")
    return text


def with_passwords(urls: list[str]) -> list[str]:
    """The stream addresses, with the passwords that they lack asked for at the terminal, once a login."""
    if "STREAMION_NTRIP_PASSWORD" in os.environ or not _is_in_foreground():
        return urls
    passwords: dict[str, str] = {}
    completed = []
    for url in urls:
        scheme, login, place, path = UrlParts.of(url)
        if scheme.startswith("ntrip") and login and ":" not in login:
            if (account := f"{login}@{place}") not in passwords:
                passwords[account] = getpass(f"Password for {account}: ")
            url = f"{scheme}://{login}:{quote(passwords[account], safe='')}@{place}{path}"
        completed.append(url)
    return completed


def _is_in_foreground() -> bool:
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return False
