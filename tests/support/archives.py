"""The public archives on loopback, as STREAMION_MIRROR sees them, with their habits and their faults."""

import base64
import gzip
import re
import threading
from collections import Counter
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote

from streamion.formats.files import read_file
from tests.support.excerpts import excerpt

BKG = "igs.bkg.bund.de/root_ftp/IGS"
CAS = "data.bdsmart.cn/pub"
GA = "ga-gnss-data-rinex-v1.s3.amazonaws.com"
CODE = "download.aiub.unibe.ch"
CDDIS = "cddis.nasa.gov/archive/gnss"
SWPC = "services.swpc.noaa.gov"
EARTHDATA = "urs.earthdata.nasa.gov"
STATION_LIST = "files.igs.org/pub/station/general/IGSNetwork.csv"
LOGIN = "Basic " + base64.b64encode(b"ada:s3cret").decode()
LOGIN_PAGE = b'<!DOCTYPE html><html><title>Earthdata Login</title><form><input type="password"></form></html>'
_CODE_STORE = "zhw-b.s3.cloud.switch.ch/aiub"
_KEYS_A_PAGE = 3


class Mirror:
    """`files` are by `HOST/PATH`. A folder without a page of its own is listed in its archive's form."""

    def __init__(self, data):
        self.data, self.files, self.requests = data, {}, []
        self.most_at_once, self.stalled = Counter(), threading.Event()
        self._faults, self._open, self._lock, self._closing = (
            [],
            Counter(),
            threading.Lock(),
            threading.Event(),
        )
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.mirror = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    def env(self, folder):
        """With a cache and a .netrc of the test's own."""
        cache, netrc = str(folder / "cache"), str(folder / "netrc")
        return {"STREAMION_MIRROR": self.url, "STREAMION_CACHE": cache, "NETRC": netrc}

    def put(self, address, name):
        """Serve the real file `name`. An address that ends in / is its folder."""
        path = self.data / name
        self.files[address + path.name * address.endswith("/")] = path.read_bytes()

    def fail(self, part, fault, times=10**9):
        """For addresses that hold `part`. A fault is a status, a pair of that and headers, or a word:

        `stall` before the reply, `pause` in its body, `cut` it off, or end it early and `unannounced`.
        """
        self._faults.append([part, fault, times])

    def mend(self):
        self._faults.clear()

    def asked(self, part=""):
        return [address for address, _ in self.requests if part in address]

    def stock(self, day, stations=("ALGO00CAN", "BRUX00BEL", "ALIC00AUS")):
        """Every kind of file of `day`. They are real ones of other days, with their dates rewritten."""
        folder, start = f"{day:%Y/%j}", f"{day:%Y%j}0000"
        for station in stations:
            name = f"{station}_R_{start}_01D_30S_MO.crx.gz"
            self.files[f"{BKG}/obs/{folder}/{name}"] = self.observations(station, day)
        self.stock_orbits(day)
        sp3 = read_file(self.data / "2020-001/orbits/COD20863.EPH.Z")
        for old, new in ((b"2020  1  2 ", day + timedelta(1)), (b"2020  1  1 ", day)):
            sp3 = sp3.replace(old, b"%4d %2d %2d " % (new.year, new.month, new.day))
        self.files[f"{CODE}/CODE_MGEX/CODE/{day:%Y}/COD0MGXFIN_{start}_01D_05M_ORB.SP3.gz"] = sp3
        ionex = read_file(self.data / "2020-001/reference/codg0010.20i.Z")
        for old, new in ((b"  2020     1     2", day + timedelta(1)), (b"  2020     1     1", day)):
            ionex = ionex.replace(old, b"%6d%6d%6d" % (new.year, new.month, new.day))
        self.files[f"{CODE}/CODE/{day:%Y}/COD0OPSFIN_{start}_01D_01H_GIM.INX.gz"] = ionex
        span = f"{day:%Y:%j}:00000 {day + timedelta(1):%Y:%j}:00000".encode()
        biases = read_file(self.data / "cases/cas.bia.gz").replace(b"2024:010:00000 2024:011:00000", span)
        self.files[f"{CAS}/product/bias/{day:%Y}/CAS0OPSRAP_{start}_01D_01D_DCB.BIA.gz"] = biases
        self.stock_undated()

    def stock_orbits(self, day):
        """The sets of 2020-001 under the dates of `day`. Only on that day do they place the satellites."""
        text = read_file(self.data / "2020-001/orbits/brdc0010.20n.gz").decode("latin-1")
        shift_s = (day - date(2020, 1, 1)).days * 86400

        def moved(record):
            lines = record[0].split("\n")
            toe_s = (float(lines[3][3:22].replace("D", "E")) + shift_s) % 604800
            lines[0] = f"{lines[0][:2]} {day:%y} {day.month:2} {day.day:2}{lines[0][11:]}"
            lines[3] = f"   {toe_s:19.12E}{lines[3][22:]}"
            return "\n".join(lines)

        text = re.sub(r"(?m)^[ \d]\d 20  1  1 .*(\n.*){7}", moved, text)
        self.files[f"{BKG}/BRDC/{day:%Y/%j}/brdc{day:%j}0.{day:%y}n.gz"] = text.encode("latin-1")

    def observations(self, station, day, hour=0):
        """Two real epochs of ALGO, as if of that station and time. The header gives no position."""
        header, epochs = excerpt(self.data / "2020-001/obs/ALGO00CAN_R_20200010000_01D_30S_MO.crx.gz", 0, 1)
        header = re.sub(".*MARKER NAME", f"{station:60}MARKER NAME", re.sub(".*APPROX POS.*\n", "", header))
        two = "".join(f"> {day:%Y %m %d} {hour:02}{epoch[14:]}" for epoch in epochs.split(">")[1:3])
        return gzip.compress((header + two).encode("latin-1"), 1)

    def put_hour(self, station, start, root=f"{BKG}/nrt/%j/%H/", holding=None):
        """An hourly file. `holding` is the time inside, if that is not the name's. Returns its address."""
        address = f"{start:{root}}{station}_R_{start:%Y%j%H}00_01H_30S_MO.crx.gz"
        self.files[address] = self.observations(station, holding or start, (holding or start).hour)
        return address

    def stock_undated(self):
        self.files[STATION_LIST] = gzip.decompress((self.data / "stations/IGSNetwork.csv.gz").read_bytes())
        self.put("kp.gfz.de/app/json/?Kp", "archives/gfz-kp-2024-05.json")
        self.put(f"{SWPC}/products/noaa-planetary-k-index.json", "archives/swpc-kp-new.json")
        self.put(f"{SWPC}/products/summary/10cm-flux.json", "archives/swpc-10cm-flux-old.json")
        self.put(f"{SWPC}/json/goes/primary/xrays-6-hour.json", "archives/swpc-xrays-6-hour.json")

    def take_fault(self, address):
        with self._lock:
            for entry in self._faults:
                if entry[0] in address and entry[2]:
                    entry[2] -= 1
                    return entry[1]
        return None

    def count(self, host, change):
        with self._lock:
            self._open[host] += change
            self.most_at_once[host] = max(self.most_at_once[host], self._open[host])

    def hang(self):
        self.stalled.set()
        self._closing.wait()

    def answer(self, address, headers):
        """Status, headers and body."""
        path, _, query = address.partition("?")
        options = {key: values[0] for key, values in parse_qs(query).items()}
        if path.startswith(EARTHDATA):
            if headers["Authorization"] != LOGIN:
                return 200, {}, LOGIN_PAGE
            return 302, {"Location": f"https://cddis.nasa.gov/enter?to={quote(options['to'])}"}, b""
        if path == "cddis.nasa.gov/enter":
            return (
                302,
                {"Location": f"https://{options['to']}", "Set-Cookie": "session=1; Path=/; Secure"},
                b"",
            )
        if path.startswith(CDDIS) and headers["Cookie"] != "session=1":
            return 302, {"Location": f"https://{EARTHDATA}/oauth?to={quote(address)}"}, b""
        if path.startswith(CODE):
            return 302, {"Location": "https://" + path.replace(CODE, _CODE_STORE)}, b""
        if "list-type" in options:
            return 200, {}, self._s3_page(path, options)
        path = path.replace(_CODE_STORE, CODE) + (f"?{options['index']}" if "index" in options else "")
        if body := self.files.get(address) or self.files.get(path) or self._listing(path):
            return 200, {}, body
        return 404, {}, (self.data / "archives/listing-bkg-404.html").read_bytes()

    def _inside(self, folder):
        return sorted(key.removeprefix(folder) for key in self.files if key.startswith(folder))

    def _listing(self, path):
        if path.endswith("/*"):
            lines = [f"{name}   1000" for name in self._inside(path[:-1])]
            return "\n".join([*lines, "", f"# Total number of files = {len(lines)}"]).encode()
        if not path.endswith("/") or not (names := self._inside(path)):
            return None
        page = (self.data / "archives/listing-bkg-products-2429.html").read_text()
        rows = "".join(f'<tr><td><a href="{name}">{name}</a></td></tr>\n' for name in names)
        return page.replace("</table>", rows + "</table>").encode()

    def _s3_page(self, host, options):
        names, start = (
            self._inside(host + options["prefix"]),
            int(options.get("continuation-token", "0=")[:-1]),
        )
        stop = start + _KEYS_A_PAGE
        keys = "".join(
            f"<Contents><Key>{options['prefix']}{name}</Key></Contents>" for name in names[start:stop]
        )
        more = f"<NextContinuationToken>+{stop}=</NextContinuationToken>" * (stop < len(names))
        return f'<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{keys}{more}</ListBucketResult>'.encode()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        mirror = self.server.mirror
        path, mark, query = self.path[1:].partition("?")
        address = unquote(path) + mark + query
        mirror.requests.append((address, self.headers))
        fault, host = mirror.take_fault(address), address.partition("/")[0]
        mirror.count(host, 1)
        if fault == "stall":
            mirror.hang()
        if isinstance(fault, int | tuple):
            status, headers, body = (fault, {}, b"") if isinstance(fault, int) else (*fault, b"")
        else:
            status, headers, body = mirror.answer(address, self.headers)
        mirror.count(host, -1)
        with suppress(OSError):
            self._reply(status, headers, body, fault)

    def _reply(self, status, headers, body, fault):
        self.send_response(status)
        for key, value in (
            ({} if fault == "unannounced" else {"Content-Length": len(body)}) | headers
        ).items():
            self.send_header(key, value)
        self.end_headers()
        self.close_connection = fault in ("cut", "unannounced", "pause")
        self.wfile.write(body[: len(body) // 2] if self.close_connection else body)
        if fault == "pause":
            self.server.mirror.hang()

    def handle(self):
        with suppress(OSError):
            super().handle()

    def log_message(self, *_):
        pass


def days_ago(count):
    return datetime.now(UTC).date() - timedelta(count)
