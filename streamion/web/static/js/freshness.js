// The age of the map on show. The status and the map come by different requests, and either may hang alone.

import { set, state, watch } from "./store.js";

const BEHIND_AFTER_MS = 10_000;

let shown = null;
let madeMs = 0;
let overtakenMs = null;

/** `mapAgeS` is in real seconds. `behind` is set once a newer map has failed to arrive for a while. */
function update() {
  const { status, world, time, nowcast, current } = state;
  const nowMs = performance.now();
  const isOvertaken = current && !time && !nowcast && world?.time !== status.time;
  if (world !== shown || !isOvertaken) [madeMs, overtakenMs] = [nowMs - 1000 * (status?.age_s ?? 0), null];
  if (isOvertaken) overtakenMs ??= nowMs;
  shown = world;
  set({ mapAgeS: (nowMs - madeMs) / 1000, behind: isOvertaken && nowMs - overtakenMs > BEHIND_AFTER_MS });
}

export function startFreshness() {
  watch(["status", "world", "time", "nowcast"], update);
}
