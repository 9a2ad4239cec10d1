// The chosen place: the field that finds it, its values on the map on show, and its day before and ahead.

import { waitingText } from "./api.js";
import { Chart, legendValue, line, seconds, withGaps } from "./chart.js";
import { COORDINATES_HELP, parsePlace } from "./coordinates.js";
import { historyAddress } from "./data.js";
import { byId, setChildren, setText, showBody, tile } from "./dom.js";
import { fixed, fullTime, placeName, some } from "./format.js";
import { covers, l1DelayM, valueAt } from "./grid.js";
import { LAYERS, layerText } from "./layers.js";
import { viewport } from "./map.js";
import { placeOfStation } from "./markers.js";
import { set, state, watch } from "./store.js";
import { colourOf } from "./theme.js";

const FOUND_ZOOM = 3;

const chart = new Chart(byId("place-chart"), 130, "TECU");
const placedStations = () => state.network?.stations.filter(({ lat_deg }) => lat_deg !== null) ?? [];

/** The one of that name, or else those that begin with it. */
function stationsNamed(text) {
  const starting = placedStations().filter(({ name }) => name.toUpperCase().startsWith(text.toUpperCase()));
  const exact = starting.filter(({ name }) => name.length === text.length);
  return exact.length ? exact : starting;
}

function find(event) {
  event.preventDefault();
  const text = byId("find").value.trim();
  if (!text) return set({ unreadPlace: null });
  const typed = parsePlace(text);
  const stations = typed ? [] : stationsNamed(text);
  const place = stations.length === 1 ? placeOfStation(stations[0]) : typed;
  if (!place) return set({ unreadPlace: text });
  set({ place, station: stations[0]?.name ?? state.station, unreadPlace: null, view: { ...place, zoom: Math.max(viewport().zoom, FOUND_ZOOM) } });
  byId("find").value = "";
}

function whyUnread(text) {
  const names = stationsNamed(text).map(({ name }) => name);
  return names.length > 1 ? `“${text}” may be ${some(names)}.` : `“${text}” is not a place. ${COORDINATES_HELP}, or a station on the map.`;
}

function title(place) {
  const there = placedStations().filter((each) => JSON.stringify(placeOfStation(each)) === JSON.stringify(place));
  const station = there.find(({ name }) => name === state.station) ?? there[0];
  return `${station ? `Station ${station.name}, ` : ""}${placeName(place)}`;
}

function drawValues() {
  const { place, world } = state;
  set({ placeRegion: place && covers(state.regionBounds, place) ? state.regionBounds.region : null });
  setText(byId("place-title"), place ? title(place) : "Place");
  byId("place-clear").hidden = !place;
  if (!showBody("place", place)) return;
  setText(byId("place-time"), world ? `${world.issued ? "Forecast for" : "At"} ${fullTime(world.time)}` : "");
  const value = (layer) => (world ? valueAt(state, layer, place) : NaN);
  const usual = [LAYERS.vtec, LAYERS.sigma, LAYERS.iri];
  const [vtec, sigma, share] = usual.map(value);
  const onlyIri = share >= world?.only_iri_share;
  const layer = LAYERS[state.layer];
  setChildren(byId("place-values"), [
    tile("VTEC", `${fixed(vtec, 1)} TECU`, `± ${fixed(sigma, 1)}`),
    tile("L1 delay", `${fixed(l1DelayM(vtec), 2)} m`, `± ${fixed(l1DelayM(sigma), 2)}, at the zenith`),
    !world?.issued && tile("IRI share", layerText(LAYERS.iri, share), onlyIri ? "model only" : "", onlyIri ? "warn" : ""),
    !usual.includes(layer) && tile(layer.label, layerText(layer, value(layer))),
  ].filter(Boolean));
}

/** A time, a value, and the upper and lower edge of its band. */
function banded({ time, vtec_tecu, sigma_tecu }) {
  const edge = (sign) => vtec_tecu.map((value, i) => (value === null ? null : Math.max(value + sign * sigma_tecu[i], 0)));
  return [seconds(time), vtec_tecu, edge(1), edge(-1)];
}

/** The series for such columns, of which the value's is number `first`. */
function bandedLines(label, colour, first, more) {
  const value = legendValue((mean, of) => `${fixed(mean, 1)} ± ${fixed(of(first + 1) - mean, 1)}`);
  const edge = () => line("σ", colourOf(colour), { class: "u-band", auto: false, width: 0, points: { show: false } });
  return { series: [line(label, colourOf(colour), { value, ...more }), edge(), edge()], band: { series: [first + 1, first + 2], fill: colourOf(colour, 0.2) } };
}

/** Room for the band where sigma is as usual. A map that is still converging may have a far wider one. */
function topOf({ vtec_tecu, sigma_tecu }) {
  const usual = 1.5 * d3.quantile(sigma_tecu, 0.5);
  return d3.max(vtec_tecu, (value, i) => value + Math.min(sigma_tecu[i], usual, value)) ?? 0;
}

function drawHistory() {
  const { history, outlook } = state;
  const noForecast = state.outlookLoad === "failed" ? "Could not load the forecast. Trying again." : "";
  setText(byId("place-wait"), history ? noForecast : (waitingText("history") ?? ""));
  byId("place-chart").hidden = !history;
  Object.assign(byId("place-csv"), { hidden: !history?.time.length, href: historyAddress(".csv") || "" });
  if (!history) return;
  chart.leastTop = Math.max(topOf(history), outlook ? topOf(outlook) : 0);
  const tables = [withGaps([...banded(history), history.background_tecu]), ...(outlook ? [banded(outlook)] : [])];
  const [past, ahead] = [bandedLines("VTEC", "accent", 1), bandedLines("Forecast", "ahead", 5, { dash: [6, 3] })];
  const model = line("IRI model", colourOf("muted"), { dash: [2, 3], width: 1.25, value: legendValue((value) => fixed(value, 1)) });
  chart.show(uPlot.join(tables), [...past.series, model, ...(outlook ? ahead.series : [])], [past.band, ...(outlook ? [ahead.band] : [])]);
}

/** With one station the page opens on its sky: its place is chosen, and its rays are drawn. */
function openOnTheOnlyStation() {
  const [first, second] = placedStations();
  const onlyStation = first && !second ? first.name : null;
  if (onlyStation && !state.onlyStation && !state.place && !state.unreadPlace) {
    set({ place: placeOfStation(first), show: d3.sort(new Set([...state.show, "pierce"])) });
  }
  set({ onlyStation });
}

export function startPlace() {
  byId("place-clear").onclick = () => set({ place: null });
  byId("find-form").onsubmit = find;
  byId("find").oninput = () => set({ unreadPlace: null });
  watch(["network"], openOnTheOnlyStation);
  watch(["unreadPlace"], () => setText(byId("find-error"), state.unreadPlace ? whyUnread(state.unreadPlace) : ""));
  watch(["place", "world", "regional", "regionBounds", "layer", "network", "station"], drawValues);
  watch(["history", "outlook", "historyLoad", "outlookLoad", "dark"], drawHistory);
}
