// X-ray flux, Kp and F10.7 under the slider, on its scale of time.

import { byId, setText } from "./dom.js";
import { DAY_MS, fixed, HOUR_MS, hourMinute } from "./format.js";
import { stroke } from "./geography.js";
import { state, watch } from "./store.js";
import { colourOf } from "./theme.js";
import { shareOfTrack } from "./timeline.js";
import { clamp } from "./viewport.js";

const INTERVALS_MS = { kp: 3 * HOUR_MS, xray_w_m2: 60_000, f107_sfu: DAY_MS };
const HOLDS_MS = { kp: 7 * HOUR_MS, xray_w_m2: 10 * 60_000, f107_sfu: 3 * DAY_MS }; // they come late
const FLARE_CLASSES = [["X", 1e-4], ["M", 1e-5], ["C", 1e-6], ["B", 1e-7], ["A", 1e-8]];
const STORM_KP = 4.6; // 5-
const ROW_PX = 24;

const canvas = byId("weather-strip");
const pairs = (index) => d3.zip(state.weather[index].time.map(Date.parse), state.weather[index].value);

function flareClass(flux) {
  const [letter, least] = FLARE_CLASSES.find(([, each]) => +flux.toPrecision(2) >= each) ?? FLARE_CLASSES.at(-1);
  return `${letter}${fixed(flux / least, 1)}`;
}

/** Logarithmic, from class A to X10, with a line at M1. */
function drawXrays(context, x) {
  const y = (flux) => ROW_PX * clamp((-3 - Math.log10(flux)) / 5, 0, 1);
  stroke(context, new Path2D(`M0 ${y(1e-5)}H${canvas.clientWidth}`), colourOf("muted", 0.6), 0.5, [2, 3]);
  const path = new Path2D();
  pairs("xray_w_m2").forEach(([time, flux], i, all) => path[time - all[i - 1]?.[0] < HOLDS_MS.xray_w_m2 ? "lineTo" : "moveTo"](x(time), y(flux)));
  stroke(context, path, colourOf("accent"), 1.25);
}

function drawKp(context, x) {
  for (const [time, kp] of pairs("kp")) {
    const [left, right, height] = [x(time), x(time + INTERVALS_MS.kp), Math.max((ROW_PX * kp) / 9, 1)];
    context.fillStyle = colourOf(kp >= STORM_KP + 2 ? "bad" : kp >= STORM_KP ? "amber" : "good");
    context.fillRect(left, 2 * ROW_PX - height, Math.max(right - left - 1, 0), height);
  }
}

function drawStrip() {
  const known = state.weather && Object.values(state.weather).some(({ time }) => time.length);
  byId("weather").hidden = !known;
  if (!known || !state.span) return;
  const width = canvas.clientWidth;
  const context = Object.assign(canvas, { width: width * devicePixelRatio, height: 2 * ROW_PX * devicePixelRatio }).getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  const x = (time) => width * shareOfTrack(Math.min(time, Date.parse(state.span[1])));
  drawXrays(context, x);
  drawKp(context, x);
}

function drawValues() {
  if (!state.weather || !state.world) return;
  const time = state.world.issued ? state.epoch : state.world.time;
  const at = (index) => pairs(index).findLast(([start]) => start <= Date.parse(time) && Date.parse(time) - start < HOLDS_MS[index])?.[1];
  const flux = at("xray_w_m2");
  const values = [`X-rays ${flux ? flareClass(flux) : "–"}`, `Kp ${fixed(at("kp"), 1)}`, `F10.7 ${fixed(at("f107_sfu"), 0)} sfu`];
  setText(byId("weather-values"), `At ${hourMinute(time)}: ${values.join(" · ")}`);
}

export function startWeather() {
  watch(["weather", "span", "size", "dark"], drawStrip);
  watch(["weather", "world"], drawValues);
}
