// How good the map is: positions with it and without, and the running dSTEC. Each figure names its period.

import { waitingText } from "./api.js";
import { Chart, line, seconds, withGaps } from "./chart.js";
import { byId, element, setChildren, setText, showBody, styled, tile } from "./dom.js";
import { dayTime, fixed, span } from "./format.js";
import { state, watch } from "./store.js";
import { colourOf } from "./theme.js";

const CORRECTIONS = [["map", "Our map", "accent"], ["klobuchar", "Klobuchar", "amber"], ["none", "No correction", "muted"]];
const NO_POSITIONS = "No positions in these 24 hours. They need broadcast ephemerides and a station whose position is well known.";
const NO_SCORE = "No score. It needs --monitor stations and about an hour of their arcs.";

const sppChart = new Chart(byId("spp-chart"), 190, "metres");
const dstecChart = new Chart(byId("dstec-chart"), 120, "TECU", { legend: { show: false } });
const metres = (value) => (value === null ? "–" : `${fixed(value, 2)} m`);

function comparison(rms_m) {
  const [other, name] = rms_m.klobuchar === null ? [rms_m.none, "no correction"] : [rms_m.klobuchar, "Klobuchar"];
  const gain = 100 * (1 - rms_m.map / other);
  return other ? `${fixed(Math.abs(gain), 0)}% ${gain < 0 ? "worse" : "better"} than ${name}` : "";
}

/** A live run whose data has stopped has no recent figure, however good its last one was. */
function hasStopped() {
  const { live, stale, streams } = state.status;
  return live && !state.end && (stale || !state.current || (streams.total > 0 && !streams.up));
}

function drawRecent({ recent, time }) {
  const shown = !hasStopped() && recent;
  setText(byId("spp-recent"), shown ? `The last 15 minutes, ${span(recent.from, recent.to)}` : `No positions since ${dayTime(time.at(-1))}.`);
  const notes = shown && { map: comparison(recent.rms_m), klobuchar: recent.rms_m.klobuchar === null ? "no coefficients given" : "" };
  setChildren(byId("spp-tiles"), shown ? CORRECTIONS.map(([key, label]) => tile(label, metres(recent.rms_m[key]), notes[key])) : []);
}

function drawSpp(spp) {
  setText(byId("spp-empty"), waitingText("quality") ?? NO_POSITIONS);
  if (!showBody("spp", spp?.time.length)) return setText(byId("spp-about"), "");
  setText(byId("spp-about"), `3-D RMS at ${spp.held_out ? "held-out stations" : "stations that are in the map, which flatters it"}`);
  drawRecent(spp);
  const known = CORRECTIONS.filter(([key]) => spp.rms_m[key] !== null);
  const period = span(spp.time[0], spp.time.at(-1));
  setText(byId("spp-whole"), `${period}: ${known.map(([key, label]) => `${label} ${metres(spp.rms_m[key])}`).join(" · ")}`);
  setText(byId("spp-by-station"), `By station, ${period}`);
  const series = known.map(([, label, colour]) => line(label, colourOf(colour), { width: 1.25 }));
  sppChart.show(withGaps([seconds(spp.time), ...known.map(([key]) => spp.error_m[key])]), series);
  const row = ({ name, assimilated, rms_m }) => element(
    "tr", {}, element("td", {}, name), element("td", {}, assimilated ? "yes" : "no, held out"),
    ...CORRECTIONS.map(([key]) => element("td", { className: "number" }, fixed(rms_m[key], 2))),
  );
  setChildren(byId("spp-stations"), spp.stations.map(row));
}

function dstecTiles({ rms_tecu, signal_rms_tecu, samples }) {
  return [
    tile("Our map", `${fixed(rms_tecu, 2)} TECU`, `${fixed((100 * rms_tecu) / signal_rms_tecu, 0)}% of an empty map's`),
    tile("An empty map", `${fixed(signal_rms_tecu, 2)} TECU`),
    tile("Samples", String(samples)),
  ];
}

function drawDstec({ dstec, dstec_time, dstec_history: history }) {
  setText(byId("dstec-empty"), waitingText("quality") ?? NO_SCORE);
  if (!showBody("dstec", dstec || history?.time.length)) return;
  setText(byId("dstec-period"), `${dstec ? "RMS over" : "No score in"} the 4 hours to ${dayTime(dstec_time)}`);
  setChildren(byId("dstec-tiles"), dstec ? dstecTiles(dstec) : []);
  byId("dstec-chart").hidden = history.time.length < 2;
  if (history.time.length > 1) dstecChart.show(withGaps([seconds(history.time), history.rms_tecu]), [line("dSTEC", colourOf("accent"))]);
  const scores = Object.entries(dstec?.by_station_tecu ?? {});
  const worst = d3.max(scores, ([, rms]) => rms);
  const bar = ([name, rms]) => element(
    "li", {}, element("span", {}, name), styled(element("i"), { width: `${(100 * rms) / worst}%` }),
    element("span", { className: "number" }, `${fixed(rms, 2)} TECU`),
  );
  setChildren(byId("dstec-stations"), scores.map(bar));
}

export function startQuality() {
  watch(["quality", "qualityLoad", "dark"], () => {
    drawSpp(state.quality?.spp);
    drawDstec(state.quality ?? {});
  });
  watch(["status"], () => state.quality?.spp.time.length && drawRecent(state.quality.spp));
}
