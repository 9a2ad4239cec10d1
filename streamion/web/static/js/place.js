// The chosen place: its values at the time on show, and its last 24 hours.

import { Chart, legendValue, line, seconds } from "./chart.js";
import { byId, setChildren, setText, showBody, tile } from "./dom.js";
import { fixed, placeName } from "./format.js";
import { covers, l1DelayM, valueAt } from "./grid.js";
import { LAYERS, layerText } from "./layers.js";
import { set, state, watch } from "./store.js";
import { colourOf } from "./theme.js";

const chart = new Chart(byId("place-chart"), 130, "TECU");

function drawValues() {
  const { place } = state;
  set({ placeRegion: place && covers(state.regional, place) ? state.regional.region : null });
  setText(byId("place-title"), place ? placeName(place) : "Place");
  byId("place-clear").hidden = !place;
  if (!showBody("place", place)) return;
  const value = (layer) => (state.world ? valueAt(state, layer, place) : NaN);
  const [vtec, sigma, share] = [LAYERS.vtec, LAYERS.sigma, LAYERS.iri].map(value);
  const onlyIri = share >= state.world?.only_iri_share;
  setChildren(byId("place-values"), [
    tile("VTEC", `${fixed(vtec, 1)} TECU`, `± ${fixed(sigma, 1)}`),
    tile("L1 delay", `${fixed(l1DelayM(vtec), 2)} m`, `± ${fixed(l1DelayM(sigma), 2)}, at the zenith`),
    tile("IRI share", layerText(LAYERS.iri, share), onlyIri ? "IRI only" : "", onlyIri ? "warn" : ""),
  ]);
}

function drawHistory() {
  if (!state.history || !state.place) return;
  const { time, vtec_tecu, sigma_tecu, background_tecu } = state.history;
  const edge = (sign) => vtec_tecu.map((value, i) => (value === null ? null : Math.max(value + sign * sigma_tecu[i], 0)));
  const accent = colourOf("accent");
  const withSigma = legendValue((value, of) => `${fixed(value, 1)} ± ${fixed(of(3) - value, 1)}`);
  const series = [
    line("VTEC", accent, { value: withSigma }),
    line("IRI", colourOf("muted"), { dash: [4, 4], width: 1.25, value: legendValue((value) => fixed(value, 1)) }),
    ...[1, 2].map(() => line("σ", accent, { class: "u-band", width: 0, points: { show: false } })),
  ];
  const band = { series: [3, 4], fill: colourOf("accent", 0.2) };
  chart.show([seconds(time), vtec_tecu, background_tecu, edge(1), edge(-1)], series, [band]);
}

export function startPlace() {
  byId("place-clear").onclick = () => set({ place: null });
  watch(["place", "world", "regional"], drawValues);
  watch(["history", "dark"], drawHistory);
}
