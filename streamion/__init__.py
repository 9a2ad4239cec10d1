"""A streaming, near-real-time monitor of the ionosphere.

The public Python API is `streamion.client` and the names in `__all__`. Every other module is
internal and may change in any release. `calibrated_tec` and `open` need the `research` extra.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from os import PathLike

    from pandas import DataFrame

    from streamion.research.paths import Paths
    from streamion.research.results import Results

__version__ = "0.2.0"
__all__ = ["__version__", "calibrated_tec", "open"]


def calibrated_tec(
    obs: Paths, orbits: Paths, biases: Paths | None = None, *, systems: str = "GRECJ", interval_s: int = 30
) -> DataFrame:
    """Slant TEC without code biases, levelled over whole arcs: a row for each station, epoch and satellite.

    Each of the first three is a file, a folder, a pattern such as "obs/*.gz", or a list of these.

    Args:
        obs: RINEX 2, 3 or 4 observations of any number of stations. A SINEX file or a station list
            among them overrides the positions in their headers.
        orbits: RINEX navigation or SP3 files.
        biases: Bias-SINEX, CODE DCB or IONEX files. What they lack is estimated from `obs`.
        systems: Letters of G (GPS), R (GLONASS), E (Galileo), C (BeiDou) and J (QZSS).
        interval_s: The epochs to keep.

    Returns:
        `station` and the columns of a run's `stec/*.csv`, from 5 degrees of elevation up.
        `attrs` has the inputs' hashes, and says where each bias came from.

    Raises:
        ValueError: The inputs give no TEC. A file or station that alone is of no use gives a warning.
    """
    _need_research_extra()
    from streamion.research.tec import tec_from_files

    return tec_from_files(obs, orbits, biases, systems, interval_s)


def open(folder: str | PathLike[str]) -> Results:
    """What `replay`, `run`, `demo` or `solve` has written to its `--out` folder, even while it runs.

    Raises:
        ValueError: The folder holds no run.
    """
    _need_research_extra()
    from streamion.research.results import Results

    return Results(folder)


def _need_research_extra() -> None:
    from importlib.util import find_spec

    if missing := [name for name in ("pandas", "xarray", "pyarrow", "netCDF4") if not find_spec(name)]:
        raise ImportError(f"this needs {', '.join(missing)}: in a clone, pip install '.[research]'")
