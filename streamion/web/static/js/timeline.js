// The slider and playback: 24 hours of maps, and at the run's end each whole hour of the forecast.

import { alertsOfTheDay } from "./alerts.js";
import { byId, element, setChildren, setText, styled } from "./dom.js";
import { DAY_MS, dayTime, fullTime, HOUR_MS, hourMinute, isoTime, shifted } from "./format.js";
import { isForecast, newestTime, wantedTime } from "./moment.js";
import { set, state, watch } from "./store.js";
import { clamp } from "./viewport.js";

const FRAME_MS = 220;
const TICKS = 7;
const END_TICK_PX = 120; // room for a label with a date, and for half of the next

const slider = byId("slider");
let times = [];
let past = [];
let frames = [];

const placeOf = (time) => Math.max(d3.bisectRight(frames, time) - 1, 0);
const current = () => (wantedTime() ? placeOf(wantedTime()) : past.length - 1);
const percent = (place) => `${(100 * place) / Math.max(frames.length - 1, 1)}%`;

/** From 0 to 1. Frames are evenly spaced, whatever the time between them. */
export function shareOfTrack(timeMs) {
  if (frames.length < 2) return 0;
  const place = Math.min(placeOf(isoTime(timeMs)), frames.length - 2);
  const [from, to] = [frames[place], frames[place + 1]].map(Date.parse);
  return (place + clamp((timeMs - from) / (to - from), 0, 1)) / (frames.length - 1);
}

function goTo(time) {
  set({ time: time === (state.nowcast ?? times.at(-1)) ? null : time });
}

function endAt(end) {
  set({ end: end >= times.at(-1) ? null : end });
}

function forecastHours() {
  const hourMs = Math.floor(Date.parse(newestTime()) / HOUR_MS) * HOUR_MS;
  const hours = d3.range(1, 25).map((ahead) => isoTime(hourMs + ahead * HOUR_MS));
  return d3.sort(new Set([...hours, state.nowcast].filter(isForecast)));
}

function findFrames() {
  if (!state.stored || !state.epoch) return;
  const stored = state.stored.times;
  times = state.current ? [...stored.slice(0, -1).filter((time) => time < state.epoch), state.epoch] : stored;
  const outside = () => state.time > (state.end ?? times.at(-1)) || state.time < shifted(state.end ?? times.at(-1), -DAY_MS);
  if (!state.time) set({ end: null });
  else if (outside()) endAt(shifted(state.time, DAY_MS / 2));
  const end = state.end ?? times.at(-1);
  past = times.slice(d3.bisectLeft(times, shifted(end, -DAY_MS)), d3.bisectRight(times, end));
  frames = state.end ? past : [...past, ...forecastHours()];
  const span = past.length ? [past[0], past.at(-1), frames.at(-1)] : null;
  if (String(span) !== String(state.span)) set({ span });
  drawTrack();
  drawControls();
}

function drawTrack() {
  const [last, now] = [frames.length - 1, past.length - 1];
  const stride = Math.max(Math.ceil(last / (TICKS - 1)), 1);
  const hasRoom = (place) => !place || (slider.clientWidth * Math.min(place, last - place)) / last > END_TICK_PX;
  const places = last < 0 ? [] : [...d3.range(0, last, stride).filter(hasRoom), last];
  const text = (place) => (place === 0 || (place === last && last > now) ? dayTime : hourMinute)(frames[place]);
  setChildren(byId("track-ticks"), places.map((place) => styled(element("span", {}, text(place)), { left: percent(place) })));
  const spans = alertsOfTheDay().map((alert) => {
    const from = Math.min(d3.bisectLeft(frames, alert.started), now);
    const to = alert.state === "clear" ? Math.min(placeOf(alert.time), now) : now;
    return styled(element("i", { className: alert.severity }), { left: percent(from), width: percent(Math.max(to - from, 0)) });
  });
  setChildren(byId("track-alerts"), spans);
  styled(Object.assign(byId("track-ahead"), { hidden: last === now }), { left: percent(now) });
}

function drawControls() {
  const last = frames.length - 1;
  const shown = wantedTime() ?? times.at(-1);
  const ariaValueText = `${isForecast(shown) ? "Forecast for " : ""}${fullTime(shown)}`;
  Object.assign(slider, { max: Math.max(last, 0), disabled: last < 1, ariaValueText }).value = current();
  byId("play").disabled = last < 1;
  byId("days").hidden = !state.end && past.length === times.length;
  byId("earlier").disabled = !(times[0] < (past[0] ?? state.time));
  byId("later").disabled = !state.end;
  const day = Object.assign(byId("day"), { min: times[0].slice(0, 10), max: times.at(-1).slice(0, 10) });
  if (document.activeElement !== day) day.value = shown.slice(0, 10);
  setText(byId("newest"), !state.current ? "Last" : state.status.delay ? "Now" : "Live");
  byId("newest").disabled = !state.time;
}

/** The 24 hours that begin with the first map at or after `start`. */
function openFrom(start) {
  const time = times[d3.bisectLeft(times, start)] ?? times.at(-1);
  endAt(shifted(time, DAY_MS));
  goTo(time);
}

function openEarlier() {
  const time = times[Math.max(d3.bisectLeft(times, frames[0] ?? state.time) - 1, 0)];
  endAt(time);
  goTo(time);
}

/** It waits for each map, so a slow link slows the film and skips nothing. It stops at the newest. */
function advance() {
  if (!state.playing || state.frameLoad) return;
  const next = frames[current() + 1];
  if (next) goTo(next);
  if (!next || !state.time) set({ playing: false });
}

function togglePlay() {
  const isAtEnd = state.time ? current() === frames.length - 1 : past.length > 1;
  if (!state.playing && isAtEnd) goTo(frames[0]);
  set({ playing: !state.playing });
}

/** A notification links to the time of an alert's step. The map before that may show nothing of it yet. */
function followAlertLink() {
  const { time, pastAlerts } = state;
  if (!pastAlerts || pastAlerts.time !== time || times.includes(time)) return;
  if (pastAlerts.active.some((alert) => alert.time === time)) showFrom(time);
}

export function startTimeline() {
  let timer = null;
  slider.oninput = () => {
    set({ playing: false });
    goTo(frames[slider.valueAsNumber]);
  };
  byId("play").onclick = togglePlay;
  byId("newest").onclick = () => set({ time: null, playing: false });
  byId("earlier").onclick = openEarlier;
  byId("later").onclick = () => openFrom(shifted(state.end, 1000));
  byId("day").onchange = ({ target }) => target.value && target.validity.valid && openFrom(`${target.value}T00:00:00Z`);
  watch(["stored", "epoch", "current", "time", "nowcast", "end", "alerts", "olderAlerts", "size"], findFrames);
  watch(["pastAlerts"], followAlertLink);
  watch(["playing"], () => {
    clearInterval(timer);
    if (state.playing) timer = setInterval(advance, FRAME_MS);
    setText(byId("play"), state.playing ? "Pause" : "Play");
  });
}

/** Shows the first map at or after `time`. */
export function showFrom(time) {
  set({ playing: false });
  if (times.length) goTo(times[d3.bisectLeft(times, time)] ?? times.at(-1));
}
