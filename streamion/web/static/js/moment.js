// Which time is which. `time` is the one on show and `end` the end of the slider's 24 hours; each is null while it
// follows the newest epoch. `current` is false in a finished run, and in a restarted one until its first epoch.
// `nowcast` is the present, if the data comes in delayed files and the forecast is shown in its place.

import { DAY_MS, duration, fullTime, hourMinute, isoTime, shifted } from "./format.js";
import { set, state, watch } from "./store.js";

const NOWCAST_STEP_MS = 5 * 60_000;
const FORECAST_LAYERS = ["vtec", "sigma"];

/** A finished run's last map may come before its last epoch, or after it. */
export const newestTime = () => d3.max([state.epoch, state.stored?.times.at(-1)]);

export function isForecast(time) {
  const issued = state.newest?.forecast?.issued;
  return Boolean(time && issued) && time > newestTime() && time <= shifted(issued, DAY_MS);
}

export const epochName = () => (state.current ? "the newest epoch" : "the last stored epoch");

/** How far a delayed source reaches. */
export function measuredUntil({ time, delay: { age_s } }) {
  return `Measured until ${1000 * age_s < DAY_MS / 2 ? `${hourMinute(time)} UTC` : fullTime(time)} (${duration(age_s)} ago)`;
}

/** The time that is asked for, or null for the newest map. */
export const wantedTime = () => state.time ?? state.nowcast;

/** The present is the service's, so a browser's wrong clock changes nothing. */
function nowcast() {
  const { time, delay } = state.status ?? {};
  if (!state.current || !delay || delay.backfill || !FORECAST_LAYERS.includes(state.layer)) return null;
  const now = isoTime(Math.floor((Date.parse(time) + 1000 * delay.age_s) / NOWCAST_STEP_MS) * NOWCAST_STEP_MS);
  return isForecast(now) ? now : null;
}

export function startMoment() {
  watch(["status", "layer", "stored"], () => set({ nowcast: nowcast() }));
}
