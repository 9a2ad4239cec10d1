// The words on the map: what is drawn, where that is highest, and why it is empty.

import { byId, setText } from "./dom.js";
import { fullTime, hourMinute, placeName } from "./format.js";
import { valueAt } from "./grid.js";
import { LAYERS, layerText } from "./layers.js";
import { wantedTime } from "./moment.js";
import { set, state, watch } from "./store.js";

const NEARLY_EMPTY = 0.005; // of the view

function title(layer, { time, state: quality, issued, simulated }) {
  const word = issued ? `FORECAST of ${hourMinute(issued)}` : quality !== "good" && quality;
  return [layer.label, fullTime(time), word, simulated && "SIMULATED", state.status.maps_from].filter(Boolean).join(" · ");
}

/** The map that stays on show meanwhile has its own time in its title. */
function waitText() {
  const wanted = wantedTime() ? `the map of ${fullTime(wantedTime())}` : "the newest map";
  return { loading: `Loading ${wanted}…`, failed: `Could not load ${wanted}. Trying again.` }[state.frameLoad] ?? "";
}

function whyEmpty({ layer, world, knownShare }) {
  if (!state.epoch) return "Waiting for the first map";
  if (state.frameLoad || !state.stored || world !== state.world) return "";
  if (!world) return "No map is stored for this time";
  if (knownShare > NEARLY_EMPTY) return "";
  if (world.issued) return "Only VTEC and its sigma are forecast.";
  if (state.status.maps_from && layer !== LAYERS.departure) return "The published maps do not have this layer.";
  return `${knownShare ? "Almost nothing" : "Nothing"} is known in this view. ${layer.needs ?? ""}`;
}

function isModel(layer, place) {
  return layer === LAYERS.vtec && state.world && valueAt(state, LAYERS.iri, place) >= state.world.only_iri_share;
}

function draw() {
  const { layer, world, peak } = state.drawn ?? {};
  setText(byId("map-title"), world ? title(layer, world) : "");
  setText(byId("map-note"), whyEmpty(state.drawn ?? {}));
  setText(Object.assign(byId("map-wait"), { className: `float ${state.frameLoad}` }), waitText());
  const highest = peak && `Highest${peak.ofWorld ? "" : " in view"}: ${layerText(layer, peak.value)} at ${placeName(peak.place)}${isModel(layer, peak.place) ? " (IRI)" : ""}`;
  setText(byId("peak"), highest ?? "");
  byId("map-card").classList.toggle("ahead", Boolean(world?.issued));
}

export function startCaption() {
  byId("peak").onclick = () => set({ place: state.drawn.peak.place });
  watch(["drawn", "frameLoad", "time", "epoch", "stored"], draw);
}
