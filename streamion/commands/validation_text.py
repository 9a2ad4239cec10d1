"""The scores of `validation` as plain tables."""

from pathlib import Path
from typing import Any

from streamion.scores.maps import NEAR_KM

_TERCILES = ("lowest third of sigma", "middle third of sigma", "highest third of sigma")


def describe(scores: dict[str, Any]) -> str:
    parts = [f"{scores['map']}, from {scores['from']}"]
    if scores["reference"]:
        parts += [_vtec(scores), _days(scores["days"]) if len(scores["days"]) > 1 else _dcb(scores["dcb"])]
    if scores["dstec"]:
        parts.append(_dstec(scores["dstec"]))
    if scores["slant_dstec"]:
        parts.append(_slant_dstec(scores["slant_dstec"]))
    elif scores["dstec"] and Path(scores["map"]).is_dir():
        parts.append("No slant dSTEC: the folder holds no coefficients for an hour of any arc.")
    return "\n\n".join(parts)


def _vtec(scores: dict[str, Any]) -> str:
    vtec = scores["vtec"]
    named = {
        "overall": vtec["overall"],
        f"within {NEAR_KM:.0f} km of {scores['stations_used']} stations": vtec["near"],
        "farther": vtec["far"],
        **{name.replace("_", " "): score for name, score in vtec["regions"].items()},
        **dict(zip(_TERCILES, vtec["sigma_terciles"], strict=False)),
    }
    rows = [["VTEC, TECU", "bias", "RMS", "STD", "sigma", "within sigma"]]
    for name, score in named.items():
        if score:
            row = [name, f"{score['bias_tecu']:+.2f}", f"{score['rms_tecu']:.2f}", f"{score['std_tecu']:.2f}"]
            rated = score["sigma_tecu"] is not None
            rows.append(
                row + ([f"{score['sigma_tecu']:.2f}", f"{score['within_sigma']:.0%}"] if rated else ["-"] * 2)
            )
    hint = "" if scores["stations_used"] else "\nFor the scores near the map's stations, give --stations."
    return f"Minus {scores['reference']}, at {vtec['epochs']} epochs\n{_table(rows)}{hint}"


def _days(days: list[dict[str, Any]]) -> str:
    rows = [["Day", "bias, TECU", "RMS", "RMS near", "satellite DCBs, ns", "receivers"]]
    for day in days:
        overall, near = day["vtec"]["overall"], day["vtec"]["near"]
        vtec = [
            f"{overall['bias_tecu']:+.2f}",
            f"{overall['rms_tecu']:.2f}",
            f"{near['rms_tecu']:.2f}" if near else "-",
        ]
        rows.append(
            [day["date"], *vtec, *(f"{each['rms_ns']:.3f}" if each else "-" for each in day["dcb"].values())]
        )
    return _table(rows)


def _dcb(dcb: dict[str, Any]) -> str:
    rows = [
        [name, str(len(score["by_owner_ns"])), f"{score['rms_ns']:.3f}", f"{score['p90_ns']:.3f}"]
        for name, score in dcb.items()
        if score
    ]
    if not rows:
        return "The two files share no GPS satellite DCBs."
    return _table([["GPS C1W-C2W DCB, ns", "count", "RMS", "90%"], *rows])


def _dstec(dstec: dict[str, Any]) -> str:
    rows = [["dSTEC, TECU", "RMS"], [f"all {dstec['samples']} samples", f"{dstec['rms_tecu']:.2f}"]]
    rows += [[name, f"{rms_tecu:.2f}"] for name, rms_tecu in dstec["by_station_tecu"].items()]
    lines = [_table([*rows, ["with no map at all", f"{dstec['signal_rms_tecu']:.2f}"]])]
    if names := dstec["stations_in_the_map"]:
        lines.append(f"The map used {', '.join(names)}, so this score flatters it.")
    if names := dstec["stations_without_arcs"]:
        lines.append(f"No GPS L1C/L2W arc of an hour under the map: {', '.join(names)}.")
    return "\n".join(lines)


def _slant_dstec(slant: dict[str, Any]) -> str:
    named = {"subscribers": slant, "with regions": slant["with_regions"]}
    named |= {"one shell": slant["one_shell"], "reference": slant["reference"]}
    columns = {name: score for name, score in named.items() if score}
    rows = [
        ["Slant dSTEC, TECU", *columns],
        [f"all {slant['samples']} samples", *(f"{score['rms_tecu']:.2f}" for score in columns.values())],
    ]
    for name in slant["by_station_tecu"]:
        rows.append([name, *(f"{score['by_station_tecu'][name]:.2f}" for score in columns.values())])
    shares = "{within_one:.0%} within one local sigma, {beyond_three:.1%} beyond three"
    coverage = f"Errors about each arc's mean: {shares.format(**slant['local_sigma'])}"
    return f"From the stored coefficients, at {slant['marks']} marks\n{_table(rows)}\n{coverage}"


def _table(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows)
