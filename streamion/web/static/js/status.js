// The header and the figures at a glance.

import { byId, reveal, setChildren, setText, tile } from "./dom.js";
import { counted, duration, fixed, fullTime } from "./format.js";
import { epochName, isForecast } from "./moment.js";
import { state, watch } from "./store.js";

function mode({ status, lost, time }) {
  if (lost) return ["Disconnected", "bad"];
  if (!status) return ["Connecting", ""];
  if (status.stale) return ["Stale", "bad"];
  if (isForecast(time)) return ["Forecast", "ahead"];
  if (!status.live) return ["Finished run", "info"];
  if (time) return ["Playback", "info"];
  return status.time ? ["Live", "good"] : ["Starting", "warn"];
}

function tiles({ stations, rays, dstec, iri_share, f107_sfu, background }) {
  const total = stations && d3.sum(Object.values(stations));
  const scaled = background && background !== "none" ? `F10.7 ${fixed(f107_sfu, 0)}` : "";
  return [
    tile("Stations in the map", fixed(stations?.used, 0), stations ? `of ${total}` : ""),
    tile("Rays used", fixed(rays?.used, 0), rays ? `${rays.rejected} rejected` : ""),
    tile("dSTEC error, last 4 h", fixed(dstec?.rms_tecu, 2), dstec ? "TECU" : "no score yet"),
    tile("Modelled, not measured", iri_share === undefined ? "–" : `${fixed(100 * iri_share, 0)}%`, scaled),
  ];
}

/** Counts in the header, for a screen on which the alerts and the banners are out of sight. */
function drawCounts() {
  const active = state.alerts?.active ?? [];
  const className = `pill ${active[0]?.severity}`;
  setText(Object.assign(byId("to-alerts"), { hidden: !active.length, className }), counted(active.length, "alert"));
  const { problems = [], streams } = state.status ?? {};
  const troubles = problems.length + Boolean(streams?.down.length);
  setText(Object.assign(byId("to-banners"), { hidden: !troubles }), counted(troubles, "problem"));
}

function draw() {
  const { status, newest } = state;
  const [word, tone] = mode(state);
  setText(Object.assign(byId("mode"), { className: `pill ${tone}` }), word);
  document.body.classList.toggle("stale", Boolean(state.lost || ((status?.stale || status?.stored) && !state.time)));
  document.body.classList.toggle("published", Boolean(status?.maps_from));
  setChildren(byId("tiles"), tiles(newest ?? {}));
  if (!status) return;
  const age = status.age_s < 5 ? "just now" : `${duration(status.age_s)} ago`;
  setText(byId("age"), status.age_s === null || state.lost ? "" : `newest map ${age}`);
  const shown = state.world?.time ?? state.time ?? "";
  setText(Object.assign(byId("clock"), { dateTime: shown }), shown && fullTime(shown));
  setText(byId("tiles-time"), newest ? `At ${epochName()}, ${fullTime(newest.time)}` : "");
  setText(byId("version"), `streamion ${status.version}`);
  document.title = `${status.active_alerts ? `(${status.active_alerts}) ` : ""}streamion${newest?.simulated ? ", simulated" : ""}`;
}

export function startStatus() {
  byId("to-alerts").onclick = () => reveal("alerts");
  byId("to-banners").onclick = () => reveal("banners");
  watch(["status", "lost", "time", "stored", "world"], draw);
  watch(["status", "alerts"], drawCounts);
}
