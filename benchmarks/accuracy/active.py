"""The filter on real days of an active Sun, with one to five stations."""

import numpy as np

from benchmarks.accuracy import methods
from benchmarks.accuracy.work import Day, Rows, Work, epochs_of_files
from streamion.commands.validation import read_map_file
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.signals import GPS, pair_id
from streamion.gnss.time import HOUR_MS

IGS_MAPS = {
    "2011-282": "igsg2820.11i.gz",
    "2015-076": "igsg0760.15i.gz",
    "2024-035": "IGS0OPSFIN_20240350000_01D_02H_GIM.INX.gz",
}
_CAS_BIASES = "2024-010/reference/CAS0OPSRAP_20240100000_01D_01D_DCB.BIA.gz"


def over_stations(work: Work) -> Rows:
    rows = {}
    for name, file in IGS_MAPS.items():
        day, igs = whole_day(work, name), read_map_file(work.data / name / "reference" / file).maps
        maps = read_ionex(methods.filtered(day)[0]).maps
        times_ms = igs.time_ms[:-1][igs.time_ms[:-1] >= day.start_ms + 6 * HOUR_MS]
        shares, means_tecu = {}, []
        for station, position_m in day.positions_m.items():
            ours_tecu, igs_tecu = (each.vtec_at(times_ms, *lat_lon_rad(position_m)) for each in (maps, igs))
            shares[station] = float(np.sqrt(np.mean((ours_tecu - igs_tecu) ** 2)) / igs_tecu.mean())
            means_tecu.append(igs_tecu.mean())
        rows[f"active/{name}"] = {
            "stations": len(shares),
            "mean": float(np.mean(means_tecu)),
            "median_station": float(np.median(list(shares.values()))),
            "worst_station": max(shares.values()),
        }
    return rows


def receiver_biases(work: Work) -> Rows:
    """DGAR has P1, which the filter would take in place of C1."""
    folder, cas = work.data / "2024-010", read_bias_sinex(read_file(work.data / _CAS_BIASES))
    day = work.day(
        "2024-010-c1",
        lambda: epochs_of_files([*map(work.without_p1, sorted(folder.glob("obs/*"))), folder / "orbits"]),
    )
    ours = methods.filtered(day, prior=cas.take(~cas.receiver))[1]
    rows = {}
    for station in day.positions_m:
        ours_ns, cas_ns = _c1_dcb_ns(ours, station), _c1_dcb_ns(cas, station)
        rows[f"biases/{station}"] = {"ours": ours_ns, "cas": cas_ns, "off": ours_ns - cas_ns}
    return rows


def _c1_dcb_ns(biases: Biases, station: str) -> float:
    rows = (biases.owner == station) & (biases.system == GPS) & (biases.pair == pair_id("C1C-C2W"))
    return float(biases.dcb_ns[rows].item())


def whole_day(work: Work, name: str) -> Day:
    return work.day(name, lambda: epochs_of_files([work.data / name / "obs", work.data / name / "orbits"]))
