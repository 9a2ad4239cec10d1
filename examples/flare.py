"""From RINEX files to a figure of the X17 solar flare of 28 October 2003.

    python examples/flare.py OBSERVATIONS ORBITS flare.png

OBSERVATIONS and ORBITS are folders with that day's files (day 301) of some IGS stations.
"""

import sys

import matplotlib.dates
import pandas as pd
from matplotlib.figure import Figure

import streamion

START, ONSET, END = (pd.Timestamp(f"2003-10-28 {time}", tz="UTC") for time in ("10:30", "11:00", "12:00"))


def rise_of_vtec(tec: pd.DataFrame) -> pd.DataFrame:
    """A column for each station: its arcs' mean change since the onset. It ends where all arcs break."""
    high = tec[tec.time.between(START, END) & (tec.elevation_deg > 25)]
    steps = high.assign(step_tecu=high.groupby(["station", "arc"]).vtec_tecu.diff())
    rise = steps.groupby(["time", "station"]).step_tecu.mean().unstack().iloc[1:].cumsum(skipna=False)
    return rise - rise.loc[:ONSET].iloc[-1]


def main(observations: str, orbits: str, output: str) -> None:
    tec = streamion.calibrated_tec(f"{observations}/????3010.03*", orbits)
    rise = rise_of_vtec(tec)

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for station in rise:
        jump_tecu = rise[station].loc[ONSET : ONSET + pd.Timedelta(minutes=6)].iloc[-1]
        label = f"{station}: " + (
            "its arcs break" if pd.isna(jump_tecu) else f"{jump_tecu:+.1f} TECU in 6 minutes"
        )
        axes.plot(rise.index, rise[station], label=label)
        print(label)
    axes.axvspan(ONSET + pd.Timedelta(minutes=2), ONSET + pd.Timedelta(minutes=5), color="0.9")
    axes.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%H:%M"))
    axes.set(title="The X17 flare of 28 October 2003", xlabel="UTC", xlim=(START, END))
    axes.set_ylabel("Change of vertical TEC since 11:00 (TECU)")
    axes.legend(loc="upper left", fontsize="small")
    figure.savefig(output, dpi=120)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
