// How good the map is: positions with it and without, and the running dSTEC.

import { Chart, line, seconds } from "./chart.js";
import { byId, element, setChildren, setText, showBody, styled, tile } from "./dom.js";
import { fixed } from "./format.js";
import { state, watch } from "./store.js";
import { colourOf } from "./theme.js";

const CORRECTIONS = [["map", "Our map", "accent"], ["klobuchar", "Klobuchar", "amber"], ["none", "No correction", "muted"]];

const sppChart = new Chart(byId("spp-chart"), 190, "metres");
const dstecChart = new Chart(byId("dstec-chart"), 110, "TECU", { legend: { show: false } });

function comparison(rms_m) {
  const [other, name] = rms_m.klobuchar === null ? [rms_m.none, "no correction"] : [rms_m.klobuchar, "Klobuchar"];
  const gain = 100 * (1 - rms_m.map / other);
  return other ? `${fixed(Math.abs(gain), 0)}% ${gain < 0 ? "worse" : "better"} than ${name}` : "";
}

function drawSpp(spp) {
  if (!showBody("spp", spp?.time.length)) return setText(byId("spp-about"), "");
  setText(byId("spp-about"), `3-D RMS at ${spp.held_out ? "held-out stations" : "stations that are in the map, which flatters it"}`);
  const notes = { map: comparison(spp.rms_m), klobuchar: spp.rms_m.klobuchar === null ? "no coefficients given" : "" };
  const metres = (value) => (value === null ? "–" : `${fixed(value, 2)} m`);
  setChildren(byId("spp-tiles"), CORRECTIONS.map(([key, label]) => tile(label, metres(spp.rms_m[key]), notes[key])));
  const known = CORRECTIONS.filter(([key]) => spp.rms_m[key] !== null);
  const series = known.map(([, label, colour]) => line(label, colourOf(colour), { width: 1.25 }));
  sppChart.show([seconds(spp.time), ...known.map(([key]) => spp.error_m[key])], series);
  const row = ({ name, assimilated, rms_m }) => element(
    "tr", {}, element("td", {}, name), element("td", {}, assimilated ? "yes" : "no, held out"),
    ...CORRECTIONS.map(([key]) => element("td", { className: "number" }, fixed(rms_m[key], 2))),
  );
  setChildren(byId("spp-stations"), spp.stations.map(row));
}

function drawDstec(dstec, history) {
  if (!showBody("dstec", dstec)) return;
  setChildren(byId("dstec-tiles"), [
    tile("Our map", `${fixed(dstec.rms_tecu, 2)} TECU`, "RMS, at the newest epoch"),
    tile("An empty map", `${fixed(dstec.signal_rms_tecu, 2)} TECU`),
    tile("Samples", String(dstec.samples)),
  ]);
  byId("dstec-chart").hidden = history.time.length < 2;
  if (history.time.length > 1) dstecChart.show([seconds(history.time), history.rms_tecu], [line("dSTEC", colourOf("accent"))]);
  const scores = Object.entries(dstec.by_station_tecu);
  const worst = d3.max(scores, ([, rms]) => rms);
  const bar = ([name, rms]) => element(
    "li", {}, element("span", {}, name), styled(element("i"), { width: `${(100 * rms) / worst}%` }),
    element("span", { className: "number" }, `${fixed(rms, 2)} TECU`),
  );
  setChildren(byId("dstec-stations"), scores.map(bar));
}

export function startQuality() {
  watch(["quality", "dark"], () => {
    drawSpp(state.quality?.spp);
    drawDstec(state.quality?.dstec, state.quality?.dstec_history);
  });
}
