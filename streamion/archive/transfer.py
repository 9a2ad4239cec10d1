"""One address to its bytes, politely: few connections, an honest name, back-off, and rest for a host."""

import logging
import netrc
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import requests
import tenacity
import urllib3
from requests.adapters import BaseAdapter, HTTPAdapter
from requests.utils import get_environ_proxies
from yarl import URL

from streamion import __version__
from streamion.base.errors import InputError, UsageError

T = TypeVar("T")

USER_AGENT = f"streamion/{__version__} (an open monitor of the ionosphere)"
CONNECTIONS_PER_HOST = 2
MAX_DOWNLOAD_BYTES = 256 << 20
STALL_S = 20.0
_SLOWEST_BYTES_PER_S = 1000
_LONGEST_WAIT_S = 60.0
_FAILURES_BEFORE_REST = 3
_LEAST_REST_S = 5.0
_REST_PER_TIME_LOST = 5
_MAX_REDIRECTS = 10

logging.getLogger("urllib3").setLevel(logging.ERROR)  # its warnings quote addresses, which may hold a token


class Absent(InputError):
    """A failure where the archive answers, and has no such file."""


class Down(InputError):
    """A failure of the archive itself."""


class LoginRefused(Down):
    """A request for a login, although the archive may have been given one."""


class Transient(Down):
    """A failure after which another attempt may work, at the earliest after `wait_s`."""

    def __init__(self, reason: str, wait_s: float = 0.0) -> None:
        super().__init__(reason)
        self.wait_s = wait_s


class Stopped(Exception):
    """The end of a search, because the program is ending."""


class Transfers:
    """An HTTP client for any number of threads. Every failure is an InputError."""

    def __init__(self, *, attempts: int = 3, stall_s: float = STALL_S, first_wait_s: float = 0.5) -> None:
        self._attempts, self._stall_s = attempts, stall_s
        self._backoff = tenacity.wait_exponential(first_wait_s, exp_base=4)
        self.stopped = threading.Event()
        """Once it is set, every call raises Stopped as soon as it can."""
        self._route = _Route()
        self._session = requests.Session()
        self._session.headers["User-Agent"] = USER_AGENT
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, self._route)
        self._answered: set[str] = set()
        self._failures = Counter[str]()
        self._resting: dict[str, tuple[float, str]] = {}
        self._refused_logins: set[str] = set()
        self._login_lock = threading.RLock()

    def prepare_reload(self) -> Callable[[], None]:
        """Read `.netrc` again. The call returned puts it to use, and lets refused logins try again."""
        logins = _logins()

        def reload() -> None:
            self._route.logins = logins
            self._refused_logins.clear()

        return reload

    def has_login(self, host: str) -> bool:
        return host in self._route.logins

    def get(
        self, url: str, accept: Callable[[bytes], T], *, query: str = "", first_bytes: int | None = None
    ) -> T:
        """What `accept` makes of the body, or of its `first_bytes`. It may raise `Transient` too."""
        if query:
            url += ("&" if "?" in url else "?") + query
        host, started_s = _host(url), time.monotonic()
        until_s, reason = self._resting.get(host, (0.0, ""))
        if started_s < until_s:
            raise Down(reason)
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(_is_worth_retrying),
            stop=tenacity.stop_after_attempt(self._attempts),
            wait=self._wait_s,
            sleep=self._sleep,
            reraise=True,
        )
        try:
            self._sleep(0)
            return retrying(lambda: self._attempt(url, accept, first_bytes))
        except Transient as failure:
            self._rest(host, failure, time.monotonic() - started_s)
            raise

    def _sleep(self, seconds: float) -> None:
        if self.stopped.wait(seconds):
            raise Stopped

    def _wait_s(self, state: tenacity.RetryCallState) -> float:
        failure = state.outcome and state.outcome.exception()
        return max(self._backoff(state), failure.wait_s if isinstance(failure, Transient) else 0)

    def _rest(self, host: str, failure: Transient, lost_s: float) -> None:
        """Leave a host alone for a while if it asks for that, has never answered, or keeps failing."""
        self._failures[host] += 1
        if failure.wait_s or host not in self._answered or self._failures[host] >= _FAILURES_BEFORE_REST:
            rest_s = max(_LEAST_REST_S, _REST_PER_TIME_LOST * lost_s, failure.wait_s)
            self._resting[host] = time.monotonic() + rest_s, str(failure)

    def _attempt(self, url: str, accept: Callable[[bytes], T], first_bytes: int | None) -> T:
        # Some servers call a .gz file's own compression the transfer's. It must stay as it is.
        stored_compressed = url.partition("?")[0].endswith((".gz", ".Z"))
        headers = {"Accept-Encoding": "identity" if stored_compressed else "gzip"}
        with ExitStack() as logins:
            try:
                with self._follow(url, headers, logins) as reply:
                    _check_status(reply)
                    body = self._read(reply.raw, first_bytes, decode=not stored_compressed)
            except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
                raise self._failure(error) from None
            except InputError:
                raise
            except ValueError:
                raise Down("it redirects to something that is no address") from None
            self._failures[_host(url)] = 0
            self._sleep(0)
            return accept(body)

    def _follow(self, url: str, headers: dict[str, str], logins: ExitStack) -> requests.Response:
        """The reply after all redirects. The logins that are used on the way are entered into `logins`."""
        hosts: list[str] = []
        for _ in range(_MAX_REDIRECTS + 1):
            host = self._route.login_host(url)
            if host and host not in hosts[-1:]:
                if host in hosts:
                    raise LoginRefused(f"it asks for the login again: see machine {host} in .netrc")
                logins.enter_context(self._logging_in(host))
            hosts.append(host)
            reply = self._session.get(
                url, headers=headers, timeout=self._stall_s, stream=True, allow_redirects=False
            )
            self._answered.add(_host(url))
            if reply.status_code == 403 and host and host != hosts[0]:  # from a host that only logs us in
                reply.status_code = 401
            if reply.next is None:
                return reply
            url = reply.next.url or ""
        raise LoginRefused("it redirects without end, as after a login that fails")

    @contextmanager
    def _logging_in(self, host: str) -> Iterator[None]:
        """Allow one login at a time, and none after a refusal: a few wrong passwords lock an account."""
        with self._login_lock:
            if host in self._refused_logins:
                raise Down(f"{host} refused our login: mend .netrc, then reload or start again")
            try:
                yield
            except LoginRefused:
                self._refused_logins.add(host)
                raise

    def _read(self, stream: urllib3.HTTPResponse, first_bytes: int | None, *, decode: bool) -> bytes:
        too_large = Down(f"it is larger than the limit of {MAX_DOWNLOAD_BYTES >> 20} MiB")
        if (stream.length_remaining or 0) > MAX_DOWNLOAD_BYTES:
            raise too_large
        body, started_s = bytearray(), time.monotonic()
        while chunk := stream.read1(1 << 16, decode_content=decode):
            body += chunk
            if first_bytes and len(body) >= first_bytes:
                break
            if len(body) > MAX_DOWNLOAD_BYTES:
                raise too_large
            if time.monotonic() - started_s > self._stall_s + len(body) / _SLOWEST_BYTES_PER_S:
                raise Transient("it sends less than 1 kB/s")
        return bytes(body)

    def _failure(self, error: Exception) -> Down:
        """An error in our own words: the library's may quote an address with a secret."""
        match error:
            case requests.exceptions.SSLError():
                return Down("its TLS certificate or handshake is not accepted")
            case requests.Timeout() | urllib3.exceptions.ReadTimeoutError():
                return Transient(f"it sends nothing for {self._stall_s:g} s")
            case requests.ConnectionError():
                return Transient(
                    "the mirror cannot be reached" if self._route.mirror else "it cannot be reached"
                )
            case requests.exceptions.InvalidSchema():
                return Down("it redirects to an address that is not HTTP")
        return Transient("the transfer breaks off")


def _host(url: str) -> str:
    return url.split("/")[2]


def _is_worth_retrying(failure: BaseException) -> bool:
    return isinstance(failure, Transient) and failure.wait_s <= _LONGEST_WAIT_S


def _check_status(reply: requests.Response) -> None:
    status = reply.status_code
    if status in (404, 410):
        raise Absent("not there")
    if status == 403:  # also S3's answer for a key that it lacks
        raise Absent("not there, or not for us (403)")
    if status == 401:
        raise LoginRefused(f"it wants a login, or refuses ours: see machine {_host(reply.url)} in .netrc")
    if status == 429 or status >= 500:
        try:
            wait_s = urllib3.Retry().get_retry_after(reply.raw) or 0.0
        except urllib3.exceptions.InvalidHeader:
            wait_s = 0.0
        raise Transient(f"it answers with status {status}", wait_s)
    if status != 200:
        raise Down(f"it answers with status {status}")


class _Route(BaseAdapter):
    """The adapter that gives each request, each redirect too, its host's login and connections.

    Only this class sees the mirror's addresses, so that cookies and logins stay with their own hosts.
    """

    def __init__(self) -> None:
        self.mirror, self.logins = _mirror(), _logins()
        self._pools: dict[str, HTTPAdapter] = {}

    def send(self, request: requests.PreparedRequest, *args: Any, **options: Any) -> requests.Response:
        url, sent = URL(request.url or "", encoded=True), request.copy()
        sent.headers.pop("Authorization", None)  # requests gives the `default` of .netrc to any host
        if host := self.login_host(str(url)):
            sent.prepare_auth(self.logins[host])
        if self.mirror:
            sent.url = f"{self.mirror}/{url.host_port_subcomponent}{url.raw_path_qs}"
            options["proxies"] = get_environ_proxies(sent.url)
        pool = HTTPAdapter(pool_maxsize=CONNECTIONS_PER_HOST, pool_block=True)
        reply = self._pools.setdefault(url.host or "", pool).send(sent, *args, **options)
        reply.request, reply.url = request, str(url)
        if self.mirror and reply.is_redirect:
            reply.headers["Location"] = self.unmirrored(reply.headers["Location"])
        return reply

    def login_host(self, url: str) -> str:
        """The machine of `.netrc` whose login goes with a request; empty if none does."""
        parts = URL(url, encoded=True)
        return parts.host if parts.scheme == "https" and parts.host and parts.host in self.logins else ""

    def unmirrored(self, location: str) -> str:
        """The real address behind a mirror's redirect to its own `/HOST/PATH`."""
        for prefix in (f"{self.mirror}/", f"{URL(self.mirror).raw_path.rstrip('/')}/"):
            host, slash, path = location.removeprefix(prefix).partition("/")
            if location.startswith(prefix) and "." in host and slash:
                return f"https://{host}/{path}"
        return location

    def close(self) -> None:
        for pool in self._pools.values():
            pool.close()


def _mirror() -> str:
    text = os.environ.get("STREAMION_MIRROR", "").strip().rstrip("/")
    try:
        url = URL(text)
        if not text or (url.scheme in ("http", "https") and url.host and not (url.user or url.query_string)):
            return text
    except ValueError:
        pass
    raise UsageError("STREAMION_MIRROR must look like http://HOST:PORT or https://HOST/FOLDER, with no login")


def _logins() -> dict[str, tuple[str, str]]:
    """The logins by machine, from the file that NETRC names or else from ~/.netrc."""
    try:
        hosts = netrc.netrc(os.environ.get("NETRC") or os.path.expanduser("~/.netrc")).hosts  # noqa: PTH111
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return {}
    except (netrc.NetrcParseError, OSError, UnicodeError):  # its own text may quote a password
        raise InputError(
            ".netrc cannot be read: write each line as machine HOST login USER password WORD"
        ) from None
    return {host.lower(): (login, password) for host, (login, _, password) in hosts.items()}
