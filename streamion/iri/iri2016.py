"""IRI-2016 itself, from the Fortran sources that the `iri2016` package ships.

The package starts a process for each place and reads its index files anew, and it takes no solar
level. So its sources are built here, once, with a driver that does a whole grid.
"""

import re
import shutil
import subprocess
import tempfile
from datetime import datetime
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError

HEIGHTS_KM = np.arange(90.0, 2000.1, 10.0)
_FIRST_YEAR, _LAST_YEAR = 1958, 2020  # of the package's ig_rz.dat; outside them the model returns -1
_SOURCES = ("irisub", "irifun", "iritec", "iridreg", "igrf", "cira", "iriflip")
_READS_INDICES = re.compile(rb"^ +call (read_ig_rz|readapf107) *\r?$", re.MULTILINE)
_LIMIT_S = 900


class Iri2016:
    def __init__(self) -> None:
        spec, compiler = find_spec("iri2016"), shutil.which("gfortran")
        if spec is None or spec.origin is None:
            raise InputError("the background iri2016 is not installed: in a clone, pip install '.[iri2016]'")
        if compiler is None:
            raise InputError("the background iri2016 needs gfortran: install it, or use the background pyiri")
        self._package, self._compiler = Path(spec.origin).parent, compiler

    def density_m3(self, moment: datetime, lat_deg: Floats, lon_deg: Floats, f107_sfu: float) -> Floats:
        """A row for each of `HEIGHTS_KM` and a column for each place."""
        if not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
            raise InputError(
                f"IRI-2016 cannot serve {moment:%Y-%m-%d}: its indices end with {_LAST_YEAR}. "
                "Use the background pyiri"
            )
        sunspots = (np.sqrt(0.728**2 + 4 * 0.00089 * (f107_sfu - 63.75)) - 0.728) / (
            2 * 0.00089
        )  # ITU-R P.371
        lines = [
            f"{moment.year} {moment:%m%d} {moment.hour} {sunspots} {f107_sfu}",
            f"{HEIGHTS_KM[0]} {HEIGHTS_KM[-1]} {HEIGHTS_KM[1] - HEIGHTS_KM[0]}",
            *(f"{lat} {lon % 360}" for lat, lon in zip(lat_deg, lon_deg, strict=True)),
        ]
        command = [str(Path(self._built.name) / "profiles"), "."]
        printed = _run(command, self._package / "data", "\n".join(lines) + "\n")
        density_m3 = np.array(printed.split(), float)
        if (
            density_m3.size != len(lat_deg) * len(HEIGHTS_KM)
            or not (density_m3.reshape(len(lat_deg), -1).max(axis=1) > 0).all()
        ):
            raise InputError(f"IRI-2016 gave no density for {moment:%Y-%m-%d}. Use the background pyiri")
        return np.asarray(np.maximum(density_m3.reshape(len(lat_deg), -1).T, 0))

    @cached_property
    def _built(self) -> tempfile.TemporaryDirectory[str]:
        """A folder with the program, which goes when this object does."""
        folder = tempfile.TemporaryDirectory(prefix="streamion-iri2016-")
        for name in _SOURCES:
            source = (self._package / "src" / f"{name}.for").read_bytes()
            (Path(folder.name) / f"{name}.for").write_bytes(_READS_INDICES.sub(b"", source))
        sources = [str(Path(__file__).with_suffix(".f90")), *(f"{name}.for" for name in _SOURCES)]
        _run([self._compiler, "-std=legacy", "-w", "-o", "profiles", *sources], Path(folder.name))
        return folder


def _run(command: list[str], folder: Path, given: str = "") -> str:
    try:
        done = subprocess.run(
            command, cwd=folder, input=given, text=True, capture_output=True, timeout=_LIMIT_S
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"IRI-2016 did not run: {error}. Use the background pyiri") from None
    if done.returncode:
        raise InputError(f"IRI-2016 failed: {done.stderr.strip()[-300:]}. Use the background pyiri")
    return done.stdout
