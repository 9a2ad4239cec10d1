"""Alert steps by HTTP POST. The URL may hold a secret, so it is never shown."""

import contextlib
import os

import aiohttp
from yarl import URL

from streamion import __version__
from streamion.base.errors import InputError
from streamion.outputs import alert_text
from streamion.outputs.targets import SendFailure, Target
from streamion.payloads import Payload

_TIMEOUT_S = 10.0
_MAX_CONTENT_LENGTH = 2000  # Discord's


class Webhook(Target):
    """A URL that gets each step's JSON, with its words as `text` (Slack) and `content` (Discord)."""

    output, key, name = "webhook", "webhook", "the webhook"

    def __init__(self, url: str, page_url: str = "") -> None:
        self._url, self._page_url = _checked(url), page_url

    async def send(self, step: Payload) -> SendFailure | None:
        """Make one attempt. aiohttp's own messages quote the URL, so none is passed on."""
        text = f"{alert_text.title(step)}\n{alert_text.body(step, self._page_url)}"
        payload = step | {"text": text, "content": text[:_MAX_CONTENT_LENGTH]}
        headers, timeout = {"User-Agent": f"streamion/{__version__}"}, aiohttp.ClientTimeout(_TIMEOUT_S)
        try:
            async with (
                aiohttp.ClientSession(headers=headers, timeout=timeout, trust_env=True) as session,
                session.post(self._url, json=payload, allow_redirects=False) as response,
            ):
                status = response.status
        except TimeoutError:
            return SendFailure("does not answer")
        except aiohttp.ClientSSLError:
            return SendFailure("failed the TLS check of its certificate")
        except aiohttp.ClientHttpProxyError as error:
            return SendFailure(f"cannot be reached (the proxy answered HTTP {error.status})")
        except aiohttp.ClientProxyConnectionError:
            return SendFailure("cannot be reached (the proxy takes no connection)")
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "its host is not found"
            return SendFailure(f"cannot be reached ({cause})")
        except (aiohttp.ClientError, ValueError) as error:
            return SendFailure(f"failed ({type(error).__name__})")
        if 200 <= status < 300:
            return None
        return SendFailure(f"answered HTTP {status}", status)


def _checked(url: str) -> URL:
    with contextlib.suppress(ValueError):
        parsed = URL(url.strip())
        if parsed.scheme in ("http", "https") and parsed.host and parsed.port:
            return parsed
    raise InputError("the webhook's URL must look like https://HOST/PATH")
