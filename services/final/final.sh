#!/bin/sh
# final.sh CONFIG FOLDER [DAY...]: final maps from a live run's slant TEC and the files in FOLDER/late/DAY.
# They go beside the real-time maps. Without days, it takes those of the last week that have no final map
# yet, or whose late files have changed since.
set -u
config=$1 out=$2
shift 2
work=$out/final.tmp
status=0

is_due() {
    made=$(find "$out/maps" -name "*$(date -u -d "$1" +FIN_%Y%j)*" | head -n 1)
    [ -z "$made" ] || { [ -d "$out/late/$1" ] && [ -n "$(find "$out/late/$1" -cnewer "$made")" ]; }
}

# Slant TEC tables hold no position.
list_stations() {
    python3 -c '
import json, sys
print("name,x,y,z")
for name, station in json.load(sys.stdin)["stations"].items():
    if station["position_m"]:
        print(name, *station["position_m"], sep=",")
' < "$out/summary.json"
}

make_final() {
    day=$1
    set --
    for input in "$out"/stec/*_"$day".csv "$out/late/$day"; do
        [ ! -e "$input" ] || set -- "$@" "$input"
    done
    [ $# -gt 0 ] || { echo "$day: no slant TEC and no late files"; return; }
    rm -rf "$work" && mkdir -p "$work/spool" && list_stations > "$work/stations.csv" || exit 1
    TMPDIR=$work/spool streamion replay --final --config "$config" --out "$work/out" "$work/stations.csv" "$@" ||
        status=1
    find "$work/out" -type f \( -name "*$(date -u -d "$day" +FIN_%Y%j)*" -o -path "*/$day*.final.*" \
        -o -name "???$(date -u -d "$day" +f%j0.%yi)" \) -printf '%P\n' | while read -r name; do
        # Dated to the start, so that a file that came during the replay counts as newer.
        touch -r "$work/stations.csv" "$work/out/$name"
        mkdir -p "$out/$(dirname "$name")" && mv "$work/out/$name" "$out/$name" || exit 1
    done || status=1
    rm -rf "$work"
}

for given; do
    day=$(date -u -d "$given" +%F) || exit 2
    make_final "$day"
done
[ $# -gt 0 ] || for age in 7 6 5 4 3 2 1; do
    day=$(date -u -d "$age days ago" +%F)
    if is_due "$day"; then make_final "$day"; fi
done
exit $status
