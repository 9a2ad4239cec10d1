// What the page loads, and when.

import { address, follow } from "./api.js";
import { state } from "./store.js";

const QUARTER_MS = 15 * 60_000;
const once = { version: () => "" };
const unhurried = { restMs: 8000 };

/** For what no longer changes once a past time is chosen. */
const until = (key) => ({ version: () => state[key] ?? state.epoch });

function withEpoch(route, parameters) {
  return state.epoch && address(route, parameters);
}

/** The list of maps changes every quarter of an hour, and a map reaches the disk an epoch later. */
function timesVersion() {
  const stored = Date.parse(state.stored?.times.at(-2));
  return Date.parse(state.epoch) - stored <= QUARTER_MS ? "complete" : state.epoch;
}

function arcsAddress() {
  const known = state.network?.stations.some(({ name }) => name === state.shownStation);
  const parameters = { time: state.time, hours: state.hours };
  return known && withEpoch(`stations/${encodeURIComponent(state.shownStation)}/arcs`, parameters);
}

export function startData() {
  const shown = (name) => state.show.includes(name);
  const region = () => state.shownRegion;
  follow("world", ["time"], () => withEpoch("map", { time: state.time }), until("time"));
  follow("regional", ["time", "shownRegion"], () => region() && withEpoch("map", { time: state.time, region: region() }), until("time"));
  follow("pierce", ["time", "show"], () => shown("pierce") && withEpoch("pierce-points", { time: state.time }), until("time"));
  follow("alerts", ["end"], () => withEpoch("alerts", { time: state.end }), until("end"));
  follow("pastAlerts", ["time"], () => state.time && withEpoch("alerts", { time: state.time }), once);
  follow("stored", [], () => withEpoch("times"), { version: timesVersion });
  follow("network", [], () => withEpoch("stations"), { restMs: 2000 });
  follow("streams", [], () => address("streams"), { version: () => JSON.stringify([state.epoch, state.status.streams]), restMs: 2000 });
  follow("equator", [], () => withEpoch("magnetic-equator"), once);
  follow("files", [], () => address("files"), { restMs: 10_000 });
  follow("quality", ["end"], () => withEpoch("quality", { time: state.end }), { ...until("end"), ...unhurried });
  follow("arcs", ["shownStation", "network", "time", "hours"], arcsAddress, { ...until("time"), ...unhurried });
  follow(
    "history",
    ["place", "end", "placeRegion"],
    () => state.place && withEpoch("vtec/history", { ...state.place, time: state.end, region: state.placeRegion }),
    { ...until("end"), restMs: 1000 },
  );
}
