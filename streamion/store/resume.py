"""Whether a command may go on from what its folder holds. A refusal is an InputError that says why."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.base.stored import decode
from streamion.gnss.time import iso_utc
from streamion.payloads import Payload
from streamion.store import names
from streamion.store.checkpoint import Identity, Tally
from streamion.store.retention import products
from streamion.store.state import CHECKPOINT, StateFolder, has_checkpoint, state_files
from streamion.store.summary import read_summary

log = logging.getLogger(__name__)

Appends = Callable[[list[str], int | None], bool]
"""Whether a replay only adds later files to the inputs of a checkpoint, which reached that time."""


def checkpoint_to_resume(
    state: StateFolder, now: Identity, agency: str, appends: Appends | None = None
) -> State | None:
    """The checkpoint that the run `now` goes on from, or None if it starts cold."""
    out, saved = state.out, state.load(CHECKPOINT)
    if saved is None:
        if found := products(out) or [path for name in names.NAMES for path in name.taken(out, agency)]:
            raise InputError(f"{found[0]} exists, with no state to continue from: give another --out")
        return None
    before, tally = decode(Identity, saved["identity"]), decode(Tally, saved["tally"])
    if not tally.epochs and not products(out):
        return None if now.command == "replay" else saved
    if before.final != now.final:
        kind = "a replay with --final" if before.final else "a real-time run, made without --final"
        raise InputError(f"{out} holds {kind}: give another --out, or remove it")
    changed = _changed_settings(before.settings, now.settings)
    if now.command == "replay":
        other = [f"another {name}" for name in changed]
        if before.inputs != now.inputs and not (appends and appends(before.inputs, tally.last_ms)):
            other.append("other input files (only later ones can be added)")
        _refuse_other(out, other if before.command == "replay" else ["live streams"])
    elif tally.last_ms:
        _check_live(out, before, tally.last_ms, [name for name in changed if name != "date"])
    return saved


def check_same_sky(out: Path, was_simulated: bool, is_simulated: bool) -> None:
    """Refuse to go on from simulated data with real data, or the other way round."""
    if was_simulated != is_simulated:
        before, now = ("simulated", "real") if was_simulated else ("real", "simulated")
        raise InputError(f"{out} holds a run on {before} data, and this data is {now}: give another --out")


def check_demo_folder(out: Path) -> None:
    """Refuse a folder that holds any file. One with a checkpoint is left to `holds_demo`."""
    if not has_checkpoint(out):
        files = (path for path in out.rglob("[!.]*") if path.is_file() and path != names.LOCK.path(out))
        if found := next(files, None):
            raise InputError(
                f"{out} is not empty (it holds {found.relative_to(out)}): give the demo another --out"
            )


def holds_demo(state: StateFolder) -> bool:
    """Whether an earlier demo is in the folder. A real run's checkpoint is refused."""
    saved = state.load(CHECKPOINT)
    if saved and decode(Identity, saved["identity"]).command != "demo":
        raise InputError(f"{state.out} holds a real run: give the demo another --out")
    return bool(saved)


def _batch_results(out: Path) -> list[Path]:
    """All that lies where `solve` writes, and any checkpoint."""
    folders = [names.FINAL.maps.path(out).parent, names.FINAL.biases.path(out).parent]
    inside = [path for folder in folders for path in sorted(folder.glob("*"))]
    return [*names.SUMMARY.paths(out), *names.MAP_PICTURE.paths(out), *inside, *state_files(out)]


def finished_batch(out: Path, settings: Payload) -> Payload | None:
    """The summary of a `solve` with these settings, or None if the folder holds no results."""
    if not (found := _batch_results(out)):
        return None
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = read_summary(out) or {}
        if summary["command"] == "solve" and summary["settings"] == settings and _hashes(summary["inputs"]):
            return summary
    raise InputError(f"{found[0]} is of another run: give another --out, or remove {out}")


def check_same_inputs(out: Path, before: list[Payload], now: list[Payload]) -> None:
    _refuse_other(out, ["other input files"] * (_hashes(before) != _hashes(now)))


def _refuse_other(out: Path, other: list[str]) -> None:
    if other:
        raise InputError(f"{out} holds a run with {' and '.join(other)}: give another --out, or remove it")


def _check_live(out: Path, before: Identity, last_ms: int, changed: list[str]) -> None:
    """Refuse the demo's folder, and another background, which the filter's state is relative to."""
    if before.command == "demo":
        raise InputError(f"{out} holds the demo's simulated data: give another --out")
    if "background" in changed:
        background = before.settings["background"]
        raise InputError(f"{out} has --background {background}: keep that, or give another --out")
    log.info("going on from the %s that reached %s", before.command, iso_utc(last_ms))
    if changed:
        log.warning("these settings differ from that run's: %s", ", ".join(changed))


def _changed_settings(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The keys whose values differ. One that only a later release has is no change."""

    def agrees(name: str) -> bool:
        if isinstance(before[name], dict) and name != "positions":
            return all(value == now[name].get(key) for key, value in before[name].items())
        return bool(before[name] == now[name])

    return [name for name in now if name in before and not agrees(name)]


def _hashes(inputs: Iterable[Payload]) -> set[str]:
    return {each["sha256"] for each in inputs if each["status"] == "used"}
