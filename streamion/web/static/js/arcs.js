// The chosen station's slant TEC, a line for each arc.

import { address, waitingText } from "./api.js";
import { Chart, line, seconds, withGaps } from "./chart.js";
import { arcsAddress } from "./data.js";
import { byId, choices, element, setChildren, setText, showBody, styled } from "./dom.js";
import { counted, dayTime, fixed, isoTime, placeName, span } from "./format.js";
import { isForecast } from "./moment.js";
import { set, state, watch } from "./store.js";
import { colourOf } from "./theme.js";

const SYSTEMS = { G: ["GPS", "accent"], E: ["Galileo", "good"], C: ["BeiDou", "amber"], R: ["GLONASS", "bad"], J: ["QZSS", "simulated"] };

const LEAST_SIGMA_LIMIT_TECU = 5;
const SIGMA_LIMIT_MEDIANS = 3;

let focused = null;

function readOut(plot) {
  const arc = state.arcs?.arcs[focused - 1];
  const second = plot.data[0][plot.cursor.idx];
  const i = arc && second ? arc.index.indexOf(state.arcs.time.indexOf(isoTime(second * 1000))) : -1;
  const text = i >= 0 && [
    `${arc.satellite} ${dayTime(isoTime(second * 1000))}`,
    `${fixed(arc.stec_tecu[i], 1)} ± ${fixed(arc.sigma_tecu[i], 1)} TECU`,
    `${fixed(arc.elevation_deg[i], 0)}° up`,
  ];
  setText(byId("arcs-readout"), text ? text.join(", ") : "");
}

const chart = new Chart(byId("arcs-chart"), 310, "TECU", {
  legend: { show: false },
  focus: { alpha: 0.25 },
  cursor: { y: false, drag: { x: false }, points: { show: false }, focus: { prox: 16 } },
  hooks: { setSeries: [(plot, index) => ((focused = index), readOut(plot))], setCursor: [readOut] },
});

function about(station) {
  const [bias] = station.biases;
  return [
    station.lat_deg !== null && placeName({ lat: station.lat_deg, lon: station.lon_deg }),
    station.receiver,
    bias && `${bias.system} ${bias.signals} bias ${fixed(bias.dcb_ns, 2)} ± ${fixed(bias.sigma_ns, 2)} ns, removed`,
  ].filter(Boolean).join(" · ");
}

/** Until the user chooses a station, the first that had satellites stays on show. */
function drawHead() {
  const stations = state.network?.stations ?? [];
  const shownStation = state.station ?? state.shownStation ?? stations.find(({ satellites }) => satellites)?.name;
  const station = stations.find(({ name }) => name === shownStation);
  set({ shownStation });
  setText(byId("arcs-title"), shownStation ? `Slant TEC at ${shownStation}` : "Slant TEC");
  setText(byId("arcs-about"), station ? about(station) : "");
  byId("arcs-hours").hidden = !station;
}

function whyEmpty() {
  if (!state.shownStation) return "No station has given slant TEC yet.";
  if (!state.arcs) return waitingText("arcs") ?? "No data has come from this station.";
  return state.arcs.files.length ? "No calibrated slant TEC in this span." : "No slant TEC file for this station and time.";
}

/** A ray that has just risen may be off by more than the whole chart's range. */
function sigmaLimit(arcs) {
  return Math.max(LEAST_SIGMA_LIMIT_TECU, Math.ceil(SIGMA_LIMIT_MEDIANS * d3.median(arcs.flatMap(({ sigma_tecu }) => sigma_tecu))));
}

function drawFoot({ time, arcs, files }, limit) {
  const unsure = d3.sum(arcs, ({ sigma_tecu }) => d3.sum(sigma_tecu, (sigma) => sigma > limit));
  const left = unsure ? `. Not drawn: ${counted(unsure, "value")} with a sigma over ${limit} TECU` : "";
  setText(byId("arcs-span"), `${span(time[0], time.at(-1))}${left}`);
  const link = (label, href) => element("a", { href, download: "" }, label);
  const days = files.map((name) => link(`All of ${name.slice(-14, -4)}`, address(`files/${name}`)));
  setChildren(byId("arcs-files"), [link("CSV of this chart", arcsAddress(".csv", state.arcs.end)), ...days]);
}

function drawArcs() {
  const { time = [], arcs = [] } = state.arcs ?? {};
  setText(byId("arcs-empty"), whyEmpty());
  if (!showBody("arcs", arcs.some((arc) => arc.stec_tecu.some((value) => value !== null)))) return;
  const limit = sigmaLimit(arcs);
  const columns = arcs.map((arc) => {
    const column = Array(time.length).fill(null);
    arc.index.forEach((place, i) => (column[place] = arc.sigma_tecu[i] > limit ? null : arc.stec_tecu[i]));
    return column;
  });
  const systems = Object.entries(SYSTEMS).filter(([letter]) => arcs.some(({ satellite }) => satellite[0] === letter));
  const colours = Object.fromEntries(systems.map(([letter, [, colour]]) => [letter, colourOf(colour)]));
  chart.show(withGaps([seconds(time), ...columns]), arcs.map(({ satellite }) => line(satellite, colours[satellite[0]], { width: 1.1 })));
  const key = ([letter, [name]]) => styled(element("strong", {}, name), { color: colours[letter] });
  setChildren(byId("arcs-systems"), systems.map(key));
  drawFoot(state.arcs, limit);
}

export function startArcs() {
  const spans = ["1", "6", "24"].map((hours) => [hours, `${hours} h`]);
  const check = choices(byId("arcs-hours"), spans, (hours) => set({ hours }));
  watch(["hours"], () => check(state.hours));
  watch(["station", "network"], drawHead);
  watch(["time", "playing", "stored"], () => state.playing || set({ arcsTime: isForecast(state.time) ? null : state.time }));
  watch(["arcs", "arcsLoad", "shownStation", "dark"], drawArcs);
}
