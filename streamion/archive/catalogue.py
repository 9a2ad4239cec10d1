"""The public archives: which holds what, and at which address. Within a kind, the first is tried first."""

import re
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from string import ascii_lowercase
from typing import Any, Literal

from streamion.formats.names import long_name
from streamion.gnss.geodesy import Position
from streamion.gnss.time import DAY_MS, HOUR_MS, from_utc, to_utc

Kind = Literal[
    "obs", "hourly_obs", "orbits", "precise_orbits", "maps", "biases", "stations", "kp", "f107", "xray"
]
ListingForm = Literal["html", "s3", "cddis"]

OBSERVATIONS: tuple[Kind, ...] = ("obs", "hourly_obs")
PLACEHOLDERS = ("yyyy", "yy", "mm", "dd", "ddd", "hh", "h", "week", "dow", "site", "SITE")
_ANY_SITE = "\0"


@dataclass(frozen=True, slots=True)
class Wanted:
    """A file to look for: its kind, its time and, for observations, its station."""

    kind: Kind
    day: date
    site: str = ""
    """The station's four characters. Empty for any station."""
    long_name: str = ""
    """The station's, if known: another receiver or country may have the same four characters."""
    position_m: Position | None = None
    """The station's published position, if known."""
    hour: int = 0

    @classmethod
    def hour_at(cls, time_ms: int) -> "Wanted":
        """Any station's hourly file that holds this time."""
        moment = to_utc(time_ms)
        return cls("hourly_obs", moment.date(), hour=moment.hour)

    @property
    def start_ms(self) -> int:
        return from_utc(self.day) + self.hour * HOUR_MS

    @property
    def end_ms(self) -> int:
        return self.start_ms + (HOUR_MS if self.kind == "hourly_obs" else DAY_MS)

    def fits(self, name: str) -> bool:
        """Whether a file's name allows for the station's long name."""
        return not self.long_name or long_name(name) in ("", self.long_name)


@dataclass(frozen=True, slots=True)
class Source:
    """One form of file name in one folder of an archive."""

    archive: str
    kind: Kind
    url: str
    """With `PLACEHOLDERS` in braces. A `*` in the file's name is looked up in the folder's listing."""
    listing: ListingForm = "html"
    credit: str = ""
    refresh_s: float | None = None
    """For a file that is rewritten under the same name: how long a copy serves."""
    provisional: bool = False
    """A better file may come later, so a copy of this one does not end the search."""
    recent_days: int | None = None
    """It serves only days this close to the present."""
    days_before: int = 0
    """Its name has an earlier date than the day that it serves, as predicted orbits do."""
    login_host: str = ""
    """It is passed over unless `.netrc` has this machine."""
    secret_query: str = field(default="", repr=False)
    """Parameters such as a token. They go with every request, and are never shown or stored."""

    @property
    def is_daily(self) -> bool:
        return any(f"{{{key}}}" in self.url for key in ("dd", "ddd", "dow"))

    @property
    def has_dated_name(self) -> bool:
        """Whether the file's name tells its time even outside the archive's folder."""
        folder, _, name = self.url.rpartition("/")
        fields = (r"\{(yy|week)", r"\{(dd|dow)", r"\{h")
        is_complete = all(re.search(each, name) for each in fields if re.search(each, folder))
        return is_complete and bool(re.search(fields[0], name))

    @property
    def lists_stations(self) -> bool:
        """Whether one folder holds every station's file."""
        return self.kind in OBSERVATIONS and "{site}" not in self.url.rpartition("/")[0].lower()

    def address(self, wanted: Wanted) -> "Address":
        day = wanted.day - timedelta(self.days_before)
        week, day_of_week = divmod(from_utc(day) // DAY_MS, 7)
        site = wanted.site or _ANY_SITE
        url = self.url.format(
            yyyy=day.year, yy=f"{day:%y}", mm=f"{day:%m}", dd=f"{day:%d}", ddd=f"{day:%j}",
            hh=f"{wanted.hour:02}", h=ascii_lowercase[wanted.hour],
            week=f"{week:04}", dow=day_of_week, site=site.lower(), SITE=site.upper(),
        )  # fmt: skip
        folder, _, name = url.rpartition("/")
        return Address(folder + "/", name)


@dataclass(frozen=True)
class Address:
    """A file's address in an archive. Its name may be a pattern."""

    folder: str
    name: str

    def __str__(self) -> str:
        return self.folder + self.name.replace(_ANY_SITE, "*").replace("**", "*")

    @property
    def is_pattern(self) -> bool:
        return "*" in self.name or _ANY_SITE in self.name

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        """The name as a pattern for any letter case. Where the station was left open, it is group 1."""
        pattern = re.escape(self.name).replace(r"\*", ".*").replace(_ANY_SITE, "([A-Z0-9]{4})")
        return re.compile(pattern, re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class _Archive:
    """An archive's address, credit and form of listing, which all its sources share."""

    name: str
    root: str
    credit: str
    listing: ListingForm = "html"
    login_host: str = ""
    scheme: str = "https"

    def has(self, kind: Kind, folder: str, *names: str, **timing: Any) -> list[Source]:
        """A source for each form of name. `timing` has fields of `Source`."""
        urls = (f"{self.scheme}://{self.root}/{folder}{name}" for name in names)
        return [
            Source(self.name, kind, url, self.listing, self.credit, login_host=self.login_host, **timing)
            for url in urls
        ]


_IGS_CREDIT = "the International GNSS Service (IGS), its station operators and analysis centres"
_BKG = _Archive("BKG", "igs.bkg.bund.de/root_ftp/IGS", f"{_IGS_CREDIT}, through BKG")
_EUREF = _Archive(
    "BKG-EUREF",
    "igs.bkg.bund.de/root_ftp/EUREF",
    "the EUREF Permanent GNSS Network, through BKG (CC BY 4.0, except for some stations)",
)
_EPN = _Archive(
    "EPN", "epncb.oma.be/pub", "the EUREF Permanent GNSS Network (CC BY 4.0, except for some stations)"
)
_CAS = _Archive("CAS", "data.bdsmart.cn/pub", f"the Chinese Academy of Sciences, and {_IGS_CREDIT}")
_GA = _Archive("GA", "ga-gnss-data-rinex-v1.s3.amazonaws.com", "Geoscience Australia (CC BY 3.0 AU)", "s3")
_GEONET = _Archive(
    "GeoNet",
    "geonet-open-data.s3-ap-southeast-2.amazonaws.com",
    "GeoNet, New Zealand (CC BY 3.0 NZ; doi:10.21420/RXKE-AZ44)",
    "s3",
)
_IBGE = _Archive(
    "IBGE", "geoftp.ibge.gov.br/informacoes_sobre_posicionamento_geodesico/rbmc", "IBGE's RBMC, Brazil"
)
_NOAA = _Archive("NOAA", "noaa-cors-pds.s3.amazonaws.com", "the NOAA CORS Network", "s3")
_CDDIS = _Archive(
    "CDDIS",
    "cddis.nasa.gov/archive/gnss",
    f"{_IGS_CREDIT}, through NASA's CDDIS",
    "cddis",
    "urs.earthdata.nasa.gov",
)
_SOPAC = _Archive("SOPAC", "garner.ucsd.edu/pub", f"{_IGS_CREDIT}, through SOPAC", scheme="http")
_CODE = _Archive(
    "CODE",
    "download.aiub.unibe.ch",
    "the Center for Orbit Determination in Europe, at AIUB (final products: doi:10.48350/197025)",
)
_ESA = _Archive("ESA", "navigation-office.esa.int/products/gnss-products", "ESA's Navigation Support Office")
_GFZ = _Archive("GFZ", "isdc-data.gfz.de/gnss", "GFZ, Potsdam")
_JPL = _Archive("JPL", "sideshow.jpl.nasa.gov/pub/iono_daily", "NASA's Jet Propulsion Laboratory")
_UPC = _Archive("UPC", "chapman.upc.es/tomion", "the Universitat Politecnica de Catalunya")
_IGS = _Archive("IGS", "files.igs.org/pub/station", _IGS_CREDIT)
_IGS_API = _Archive("IGS-network", "network.igs.org/api/public", _IGS_CREDIT)
_GFZ_KP = _Archive("GFZ-Kp", "kp.gfz.de/app", "GFZ, Potsdam (CC BY 4.0; Kp: doi:10.5880/Kp.0001)")
_SWPC = _Archive("SWPC", "services.swpc.noaa.gov", "NOAA's Space Weather Prediction Center")
_CELESTRAK = _Archive("CelesTrak", "celestrak.org/SpaceData", "CelesTrak")

_DAY = "{yyyy}/{ddd}/"
_START = "{yyyy}{ddd}0000"
_LONG_OBS = f"{{SITE}}*_{_START}_01D_30S_MO.crx.gz"
_OBS = (
    _LONG_OBS,
    _LONG_OBS.replace("crx", "rnx"),
    *("{site}{ddd}0.{yy}" + ending for ending in ("d.gz", "d.Z", "o.gz", "o.Z")),
)
_LONG_HOURLY = "{SITE}*_{yyyy}{ddd}{hh}00_01H_30S_MO.crx.gz"
_HOURLY = (
    _LONG_HOURLY,
    _LONG_HOURLY.replace("crx", "rnx"),
    "{site}{ddd}{h}.{yy}d.gz",
    "{site}{ddd}{h}.{yy}d.Z",
)
_IGS_NAV = f"BRDC00IGS_R_{_START}_01D_MN.rnx.gz"
_OLD_NAV = ("brdc{ddd}0.{yy}n.gz", "brdc{ddd}0.{yy}n.Z")
_CAS_BIASES = (f"CAS0OPSRAP_{_START}_01D_01D_DCB.BIA.gz", f"CAS0MGXRAP_{_START}_01D_01D_DCB.BSX.gz")
_GFZ_QUERY = "?start={yyyy}-{mm}-{dd}T00:00:00Z&end={yyyy}-{mm}-{dd}T23:59:59Z&index="
_OFTEN_S, _SELDOM_S, _MONTH_S = 300, 3 * 3600, 30 * 86400


def _map(product: str, step: str) -> str:
    return f"{product}_{_START}_01D_{step}_GIM.INX.gz"


def _orbit(product: str, step: str) -> str:
    return f"{product}_{_START}_01D_{step}_ORB.SP3.gz"


def _ultra_rapid(archive: _Archive, folder: str, product: str) -> list[Source]:
    name = f"{product}_{{yyyy}}{{ddd}}*_ORB.SP3.gz"
    return archive.has("precise_orbits", folder, name, provisional=True, days_before=1)


SOURCES: tuple[Source, ...] = (
    *_BKG.has("obs", f"obs/{_DAY}", *_OBS),
    *_CAS.has("obs", f"data/igs/{_DAY}", *_OBS),
    *_EUREF.has("obs", f"obs/{_DAY}", *_OBS),
    *_GA.has("obs", f"public/daily/{_DAY}", *_OBS),
    *_CDDIS.has("obs", f"data/daily/{_DAY}{{yy}}d/", *_OBS),
    *_EPN.has("obs", f"RINEX/{_DAY}", *_OBS),
    *_GEONET.has("obs", f"gnss/rinex/{_DAY}", *_OBS),
    *_IBGE.has("obs", f"dados_RINEX3/{_DAY}", _LONG_OBS.replace("30S", "15S")),
    *_NOAA.has("obs", f"rinex/{_DAY}{{site}}/", "{site}{ddd}0.{yy}d.gz", "{site}{ddd}0.{yy}o.gz"),

    *_BKG.has("hourly_obs", "nrt/{ddd}/{hh}/", *_HOURLY),
    *_EUREF.has("hourly_obs", "nrt/{ddd}/{hh}/", *_HOURLY),
    *_GA.has("hourly_obs", f"public/hourly/{_DAY}{{hh}}/", *_HOURLY),
    *_CDDIS.has("hourly_obs", f"data/hourly/{_DAY}{{hh}}/", *_HOURLY),
    *_SOPAC.has("hourly_obs", f"nrtdata/{_DAY}{{hh}}/", *_HOURLY),
    *_GEONET.has("hourly_obs", f"gnss/rinexhourly/{_DAY}", *_HOURLY),
    *_NOAA.has("hourly_obs", f"rinex/{_DAY}{{site}}/", "{site}{ddd}{h}.{yy}o.gz"),

    *_BKG.has("orbits", f"BRDC/{_DAY}", _IGS_NAV, f"BRDM00DLR_S_{_START}_01D_MN.rnx.gz", refresh_s=_OFTEN_S),
    *_BKG.has(
        "orbits", f"BRDC/{_DAY}", _IGS_NAV.replace("IGS_R", "WRD_S"), _IGS_NAV.replace("IGS_R", "WRD_R"),
        refresh_s=_OFTEN_S, provisional=True,
    ),
    *_CDDIS.has("orbits", "data/daily/{yyyy}/brdc/", _IGS_NAV, *_OLD_NAV, refresh_s=_OFTEN_S),
    *_BKG.has("orbits", f"BRDC/{_DAY}", *_OLD_NAV, refresh_s=_OFTEN_S),
    *_NOAA.has("orbits", f"rinex/{_DAY}", _OLD_NAV[0], refresh_s=_OFTEN_S, provisional=True),

    *_CODE.has("precise_orbits", "CODE_MGEX/CODE/{yyyy}/", _orbit("COD0MGXFIN", "05M")),
    *_CODE.has("precise_orbits", "CODE/{yyyy}/", "COD{week}{dow}.EPH.Z"),
    *_ESA.has("precise_orbits", "{week}/", _orbit("ESA0OPSRAP", "05M")),
    *_BKG.has("precise_orbits", "products/{week}/", _orbit("IGS0OPSRAP", "15M"), "igs{week}{dow}.sp3.Z"),
    *_CDDIS.has("precise_orbits", "products/{week}/", _orbit("IGS0OPSFIN", "15M"), "igs{week}{dow}.sp3.Z"),
    *_CODE.has(
        "precise_orbits", "CODE/", "COD0OPSULT.SP3", refresh_s=_SELDOM_S, provisional=True, recent_days=0
    ),
    *_ultra_rapid(_GFZ, "products/ultra/w{week}/", "GFZ0OPSULT"),
    *_ultra_rapid(_ESA, "{week}/", "ESA0OPSULT"),
    *_ultra_rapid(_BKG, "products/{week}/", "IGS0OPSULT"),

    *_CODE.has("maps", "CODE/{yyyy}/", _map("COD0OPSFIN", "01H"), "CODG{ddd}0.{yy}I.Z"),
    *_CODE.has("maps", "CODE/", _map("COD0OPSRAP", "01H"), provisional=True),
    *_ESA.has("maps", "{week}/", _map("ESA0OPSFIN", "02H"), "esag{ddd}0.{yy}i.Z"),
    *_ESA.has("maps", "{week}/", _map("ESA0OPSRAP", "01H"), _map("ESA0OPSRAP", "02H"), provisional=True),
    *_JPL.has("maps", "IONEX_final/y{yyyy}/", _map("JPL0OPSFIN", "02H"), "jplg{ddd}0.{yy}i.Z"),
    *_CAS.has("maps", f"product/iono/ionex/{_DAY}", _map("CAS0OPSFIN", "30M"), "casg{ddd}0.{yy}i.Z"),
    *_CAS.has(
        "maps", f"product/iono/ionex/{_DAY}", _map("IGS0OPSRAP", "02H"), _map("JPL0OPSRAP", "02H"),
        provisional=True,
    ),
    *_CDDIS.has("maps", f"products/ionex/{_DAY}", _map("IGS0OPSFIN", "02H"), "igsg{ddd}0.{yy}i.Z"),
    *_UPC.has("maps", "rapid/{yyyy}/{ddd}_{yy}{mm}{dd}.15min/", "uqrg{ddd}0.{yy}i.Z", provisional=True),

    *_CAS.has("biases", "product/bias/{yyyy}/", *_CAS_BIASES),
    *_CODE.has("biases", "CODE/{yyyy}/", f"COD0OPSFIN_{_START}_01D_01D_OSB.BIA.gz"),
    *_CDDIS.has("biases", "products/bias/{yyyy}/", *_CAS_BIASES),
    *_CODE.has("biases", "CODE/", "CODE.BIA", refresh_s=86400, provisional=True, recent_days=10),
    *_CODE.has("biases", "CODE/{yyyy}/", "P1P2{yy}{mm}_ALL.DCB.Z", "P1P2{yy}{mm}.DCB.Z", provisional=True),

    *_IGS.has("stations", "general/", "IGSNetwork.json", "IGSNetwork.csv", refresh_s=_MONTH_S),
    *_IGS_API.has("stations", "stations/", "?format=json&length=1000", refresh_s=_MONTH_S),

    *_GFZ_KP.has("kp", "json/", _GFZ_QUERY + "Kp", refresh_s=_OFTEN_S, provisional=True),
    *_SWPC.has("kp", "products/", "noaa-planetary-k-index.json", refresh_s=_OFTEN_S, provisional=True),
    *_CELESTRAK.has("kp", "", "SW-All.csv", refresh_s=_SELDOM_S, provisional=True),
    *_GFZ_KP.has("f107", "json/", _GFZ_QUERY + "Fobs", refresh_s=_SELDOM_S, provisional=True),
    *_SWPC.has(
        "f107", "", "json/f107_cm_flux.json", "products/summary/10cm-flux.json",
        refresh_s=_SELDOM_S, provisional=True,
    ),
    *_CELESTRAK.has("f107", "", "SW-All.csv", refresh_s=_SELDOM_S, provisional=True),
    *_SWPC.has(
        "xray", "json/goes/", "primary/xrays-6-hour.json", "secondary/xrays-6-hour.json",
        refresh_s=30, provisional=True,
    ),
    *_SWPC.has(
        "xray", "json/goes/", "primary/xrays-7-day.json", "secondary/xrays-7-day.json",
        refresh_s=_SELDOM_S, provisional=True,
    ),
)  # fmt: skip
