// The slider and playback. `time` is the map on show and `end` the end of the slider's 24 hours;
// each is null while it follows the newest epoch.

import { byId, element, setChildren, setText, styled } from "./dom.js";
import { DAY_MS, dayMonth, fullTime, hourMinute, isoTime } from "./format.js";
import { set, state, watch } from "./store.js";

const FRAME_MS = 220;
const TICKS = 7;

const slider = byId("slider");
let times = [];
let frames = [];

const shifted = (time, byMs) => isoTime(Date.parse(time) + byMs);
const placeOf = (time) => Math.max(d3.bisectRight(frames, time) - 1, 0);
const current = () => (state.time ? placeOf(state.time) : frames.length - 1);

function goTo(time) {
  set({ time: time >= times.at(-1) ? null : time });
}

function endAt(end) {
  set({ end: end >= times.at(-1) ? null : end });
}

function findFrames() {
  if (!state.stored || !state.epoch) return;
  const stored = state.stored.times;
  times = state.status.live ? [...stored.slice(0, -1).filter((time) => time < state.epoch), state.epoch] : stored;
  const outside = () => state.time > (state.end ?? times.at(-1)) || state.time < shifted(state.end ?? times.at(-1), -DAY_MS);
  if (!state.time) set({ end: null });
  else if (outside()) endAt(shifted(state.time, DAY_MS / 2));
  const end = state.end ?? times.at(-1);
  frames = times.slice(d3.bisectLeft(times, shifted(end, -DAY_MS)), d3.bisectRight(times, end));
  draw();
}

function draw() {
  const last = frames.length - 1;
  const shown = state.time ?? times.at(-1);
  const percent = (place) => `${(100 * place) / Math.max(last, 1)}%`;
  Object.assign(slider, { max: Math.max(last, 0), disabled: last < 1, ariaValueText: fullTime(shown) }).value = current();
  byId("play").disabled = last < 1;

  const stride = Math.max(Math.ceil(last / (TICKS - 1)), 1);
  const places = last < 0 ? [] : [...d3.range(0, last - stride / 2, stride), last];
  const text = (place) => `${place ? "" : `${dayMonth(frames[0])} `}${hourMinute(frames[place])}`;
  setChildren(byId("track-ticks"), places.map((place) => styled(element("span", {}, text(place)), { left: percent(place) })));

  const spans = [...(state.alerts?.active ?? []), ...(state.alerts?.recent ?? [])].map((alert) => {
    const from = Math.min(d3.bisectLeft(frames, alert.started), last);
    const to = alert.state === "clear" ? placeOf(alert.time) : last;
    return styled(element("i", { className: alert.severity }), { left: percent(from), width: percent(Math.max(to - from, 0)) });
  });
  setChildren(byId("track-alerts"), spans);

  byId("days").hidden = frames.length === times.length;
  byId("earlier").disabled = frames[0] === times[0];
  byId("later").disabled = !state.end;
  const day = Object.assign(byId("day"), { min: times[0].slice(0, 10), max: times.at(-1).slice(0, 10) });
  if (document.activeElement !== day) day.value = shown.slice(0, 10);
  setText(byId("newest"), state.status.live ? "Live" : "Last");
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

/** It waits for each map, so a slow link slows the film and skips nothing. */
function advance() {
  if (!state.playing || (state.world && state.world.time !== frames[current()])) return;
  const next = frames[current() + 1];
  if (next) goTo(next);
  if (!next || !state.time) set({ playing: false });
}

function togglePlay() {
  if (!state.playing && current() === frames.length - 1) goTo(frames[0]);
  set({ playing: !state.playing });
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
  watch(["stored", "epoch", "time", "end", "alerts"], findFrames);
  watch(["playing"], () => {
    clearInterval(timer);
    if (state.playing) timer = setInterval(advance, FRAME_MS);
    setText(byId("play"), state.playing ? "Pause" : "Play");
  });
}

/** Shows the first map at or after `time`. */
export function showFrom(time) {
  set({ playing: false });
  goTo(times[d3.bisectLeft(times, time)] ?? times.at(-1));
}
