// Which time is which. `time` is the one on show and `end` the end of the slider's 24 hours; each is null while it
// follows the newest epoch. `current` is false in a finished run, and in a restarted one until its first epoch.

import { DAY_MS, shifted } from "./format.js";
import { state } from "./store.js";

/** A finished run's last map may come before its last epoch, or after it. */
export const newestTime = () => d3.max([state.epoch, state.stored?.times.at(-1)]);

export function isForecast(time) {
  const issued = state.newest?.forecast?.issued;
  return Boolean(time && issued) && time > newestTime() && time <= shifted(issued, DAY_MS);
}

export const epochName = () => (state.current ? "the newest epoch" : "the last stored epoch");
