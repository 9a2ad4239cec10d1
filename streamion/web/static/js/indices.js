// A region's indices over the slider's 24 hours.

import { waitingText } from "./api.js";
import { Chart, line, seconds, withGaps } from "./chart.js";
import { byId, element, setChildren, setText, showBody } from "./dom.js";
import { dayTime, fixed } from "./format.js";
import { set, state, watch } from "./store.js";
import { colourOf, FONT } from "./theme.js";

const BAND_TONES = [["good", 0.1], ["amber", 0.1], ["amber", 0.24], ["bad", 0.2]];

function drawBands(plot) {
  const { ctx, bbox } = plot;
  const bands = state.indices?.gradient_bands ?? [];
  const y = (value) => Math.max(plot.valToPos(value, "y", true), bbox.top);
  ctx.save();
  Object.assign(ctx, { font: `${10 * devicePixelRatio}px ${FONT}`, textAlign: "left", textBaseline: "bottom" });
  bands.forEach(({ name, from_mm_km }, i) => {
    const [top, bottom] = [bands[i + 1] ? y(bands[i + 1].from_mm_km) : bbox.top, y(from_mm_km)];
    ctx.fillStyle = colourOf(...BAND_TONES[i]);
    ctx.fillRect(bbox.left, top, bbox.width, bottom - top);
    ctx.fillStyle = colourOf("muted");
    if (bottom - top >= 10 * devicePixelRatio) ctx.fillText(from_mm_km ? `${name}, from ${from_mm_km}` : name, bbox.left + 4, bottom);
  });
  ctx.restore();
}

const bandOf = (value) => state.indices.gradient_bands.findLast(({ from_mm_km }) => value >= from_mm_km).name;

/** The first of `lines` is the one that the heading quotes, at the time on show. */
const PANELS = {
  vtec: {
    unit: "TECU", text: (value) => `mean ${fixed(value, 1)} TECU`, missing: "unknown",
    lines: [["vtec_tecu", "Mean", "accent"], ["max_vtec_tecu", "Highest", "amber"], ["max_measured_vtec_tecu", "Highest measured", "bad"]],
  },
  roti: {
    unit: "TECU/min", text: (value) => `${fixed(value, 2)} TECU/min`, missing: "not measured: it needs rays over the region",
    lines: [["roti_tecu_min", "95th percentile", "accent"]], options: { leastTop: 0.5 },
  },
  gradient: {
    unit: "mm/km", text: (value) => `${fixed(value, 1)} mm/km, ${bandOf(value)}`,
    missing: "not measured: it needs stations close to each other, and a whole hour",
    lines: [["gradient_hourly_mm_km", "95th percentile of the hour before", "accent"]], options: { leastTop: 10, hooks: { drawClear: [drawBands] } },
  },
};

const charts = Object.fromEntries(
  Object.entries(PANELS).map(([name, { unit, options }]) => [name, new Chart(byId(`indices-${name}-chart`), 170, unit, options)]),
);

function drawPanel(name, { lines, text, missing }, region) {
  const { time } = state.indices;
  const quoted = region[lines[0][0]];
  const row = quoted.findLastIndex((value, i) => value !== null && !(state.time && time[i] > state.world?.time));
  const known = quoted.some((value) => value !== null);
  setText(byId(`indices-${name}`), row >= 0 ? `${text(quoted[row])} at ${dayTime(time[row])}` : known ? "" : missing);
  charts[name].box.hidden = !known;
  if (!known) return;
  charts[name].show(withGaps([seconds(time), ...lines.map(([key]) => region[key])]), lines.map(([, label, colour]) => line(label, colourOf(colour))));
}

/** Until the user chooses, the region of the map, or else the first that has a map. */
function draw() {
  const regions = state.indices?.regions ?? [];
  const wishes = [state.area, state.shownRegion, state.status?.regions[0], regions[0]?.name];
  const region = wishes.map((wish) => regions.find(({ name }) => name === wish)).find(Boolean);
  const select = Object.assign(byId("area"), { hidden: !region });
  setText(byId("indices-empty"), waitingText("indices") ?? "None are stored for these 24 hours. A run stores them every 5 minutes.");
  const isSky = Boolean(state.onlyStation) && !state.area && region?.name === "world"; // where all that is measured is its sky
  byId("indices").classList.toggle("sky", isSky);
  setText(byId("indices-title"), isSky ? `The sky above ${state.onlyStation}` : "A region over time");
  if (!showBody("indices", region)) return;
  setChildren(select, regions.map(({ name }) => element("option", { value: name }, name)));
  if (select.value !== region.name) select.value = region.name;
  for (const [name, panel] of Object.entries(PANELS)) drawPanel(name, panel, region);
}

export function startIndices() {
  byId("area").onchange = (event) => set({ area: event.target.value });
  watch(["indices", "indicesLoad", "area", "shownRegion", "onlyStation", "world", "dark"], draw);
}
