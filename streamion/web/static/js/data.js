// What the page loads, and when.

import { address, follow } from "./api.js";
import { isForecast, wantedTime } from "./moment.js";
import { state } from "./store.js";

const QUARTER_MS = 15 * 60_000;
const once = { version: () => "" };
const issued = () => state.newest?.forecast?.issued;

/** For what no longer changes once a past time is chosen. */
const until = (key) => () => state[key] ?? state.epoch;

function withEpoch(route, parameters) {
  return state.epoch && address(route, parameters);
}

/** One key of the state, from one address. */
function load(key, keys, want, options) {
  follow(key, keys, () => ({ [key]: want() || null }), options);
}

/** The list of maps changes every quarter of an hour, and a map reaches the disk an epoch later. */
function timesVersion() {
  const stored = Date.parse(state.stored?.times.at(-2));
  return state.current && Date.parse(state.epoch) - stored <= QUARTER_MS ? "complete" : state.epoch;
}

/** All that is drawn on the map, so that it is all of one time. */
function frame() {
  const none = { world: null, regional: null, pierce: null, pastAlerts: null, pastStations: null };
  if (!state.epoch || (!state.stored && (state.time || !state.current))) return none;
  if (isForecast(wantedTime())) return { ...none, world: address("forecast/map", { time: wantedTime() }) };
  const time = state.time ?? (state.current ? null : state.stored.times.at(-1));
  const mapTime = time && (d3.max([...state.stored.times, state.epoch].filter((each) => each <= time)) ?? time);
  return {
    world: address("map", { time }),
    regional: state.shownRegion && address("map", { time, region: state.shownRegion }),
    pierce: state.show.includes("pierce") && address("pierce-points", { time: mapTime }),
    pastAlerts: state.time && address("alerts", { time }),
    pastStations: state.time && address("stations", { time: mapTime }),
  };
}

export function arcsAddress(ending = "", time = state.arcsTime) {
  const known = state.network?.stations.some(({ name }) => name === state.shownStation);
  return known && withEpoch(`stations/${encodeURIComponent(state.shownStation)}/arcs${ending}`, { time, hours: state.hours });
}

export function historyAddress(ending = "") {
  return state.place && withEpoch(`vtec/history${ending}`, { ...state.place, time: state.end, region: state.placeRegion });
}

/** A map of the chosen region gives its bounds, which hold for times without such a map too. */
function regionAddress() {
  const time = state.current ? null : state.stored?.times.at(-1);
  return state.shownRegion && (state.current || time) && address("map", { time, region: state.shownRegion });
}

export function startData() {
  const frameVersion = () => (isForecast(wantedTime()) ? issued() : (state.time ?? state.epoch));
  const ofTheDay = (route) => () => withEpoch(route, { time: state.end });
  const unhurried = { version: until("end"), restMs: 8000 };
  follow("frame", ["time", "nowcast", "stored", "shownRegion", "show"], frame, { version: frameVersion, stay: true });
  load("history", ["place", "end", "placeRegion"], historyAddress, { version: until("end"), restMs: 1000 });
  load("outlook", ["place", "end"], () => state.place && !state.end && issued() && address("forecast/vtec", state.place), { version: issued });
  load("regionBounds", ["shownRegion", "stored"], regionAddress, { ...once, stay: true });
  load("alerts", [], () => withEpoch("alerts"));
  load("olderAlerts", ["end"], () => state.end && withEpoch("alerts", { time: state.end }), once);
  load("stored", [], () => withEpoch("times"), { version: timesVersion });
  load("network", [], () => withEpoch("stations"), { restMs: 2000 });
  load("streams", [], () => address("streams"), { version: () => JSON.stringify([state.epoch, state.status.streams]), restMs: 2000 });
  load("equator", [], () => withEpoch("magnetic-equator"), once);
  load("files", [], () => address("files"), { restMs: 10_000 });
  load("quality", ["end"], ofTheDay("quality"), unhurried);
  load("indices", ["end"], ofTheDay("indices"), unhurried);
  load("weather", ["end"], ofTheDay("space-weather"), unhurried);
  load("arcs", ["shownStation", "network", "arcsTime", "hours"], arcsAddress, { ...unhurried, version: until("arcsTime") });
}
