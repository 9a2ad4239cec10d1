// The header and the figures at a glance.

import { byId, reveal, setChildren, setText, tile } from "./dom.js";
import { counted, duration, fixed, fullTime } from "./format.js";
import { epochName, isForecast, measuredUntil } from "./moment.js";
import { state, watch } from "./store.js";

/** Streams may be up and send nothing. */
function hasNoData({ streams, stations, delay }) {
  return !delay && ((streams.total > 0 && !streams.up) || (stations && stations.silent === d3.sum(Object.values(stations))));
}

function mode({ status, lost, stopped, behind, time, nowcast }) {
  if (lost) return [stopped ? "Stopped" : "Disconnected", "bad"];
  if (!status) return ["Connecting", ""];
  if (status.stale || behind) return ["Stale", "bad"];
  if (isForecast(time)) return ["Forecast", "ahead"];
  if (!status.live) return [status.running ? "Run in progress" : "Finished run", "info"];
  if (time) return ["Playback", "info"];
  if (!status.time) return ["Starting", "warn"];
  if (nowcast) return ["Forecast for now", "ahead"];
  if (status.delay) return status.delay.backfill ? ["Catching up", "warn"] : ["Delayed", "info"];
  if (hasNoData(status)) return ["No data", "bad"];
  return ["Live", status.state === "good" ? "good" : "warn"];
}

function ageText({ status, lost, world, time, mapAgeS }) {
  if (lost || status.age_s === null) return "";
  if (status.delay) return measuredUntil(status);
  if (!world && !time) return "";
  return `${time ? "newest map" : "updated"} ${mapAgeS < 5 ? "just now" : `${duration(mapAgeS)} ago`}`;
}

function tiles({ stations, rays, dstec, iri_share, f107_sfu, background }) {
  const total = stations && d3.sum(Object.values(stations));
  const scaled = background && background !== "none" ? `F10.7 ${fixed(f107_sfu, 0)}` : "";
  return [
    tile("Stations in the map", fixed(stations?.used, 0), stations ? `of ${total}` : ""),
    tile("Rays used", fixed(rays?.used, 0), rays ? `${rays.rejected} rejected` : ""),
    tile("dSTEC error, last 4 h", fixed(dstec?.rms_tecu, 2), dstec ? "TECU" : "no score yet"),
    !state.onlyStation && tile("Modelled, not measured", iri_share === undefined ? "–" : `${fixed(100 * iri_share, 0)}%`, scaled),
  ].filter(Boolean);
}

/** Counts in the header, for a screen on which the alerts and the banners are out of sight. */
function drawCounts() {
  const active = state.alerts?.active ?? [];
  const className = `pill ${active[0]?.severity}`;
  setText(Object.assign(byId("to-alerts"), { hidden: !active.length, className }), counted(active.length, "alert"));
  const { problems = [], streams } = (!state.lost && state.status) || {};
  const troubles = problems.length + Boolean(streams?.down.length);
  setText(Object.assign(byId("to-banners"), { hidden: !troubles }), counted(troubles, "problem"));
}

function draw() {
  const { status, newest } = state;
  const [word, tone] = mode(state);
  setText(Object.assign(byId("mode"), { className: `pill ${tone}` }), word);
  document.body.classList.toggle("stale", Boolean(state.lost || state.behind || ((status?.stale || status?.stored) && !state.time)));
  document.body.classList.toggle("published", Boolean(status?.maps_from));
  setChildren(byId("tiles"), tiles(newest ?? {}));
  if (!status) return;
  setText(byId("age"), ageText(state));
  const shown = state.world?.time ?? state.time ?? "";
  setText(Object.assign(byId("clock"), { dateTime: shown }), shown && fullTime(shown));
  setText(byId("tiles-time"), newest ? `At ${epochName()}, ${fullTime(newest.time)}` : "");
  setText(byId("version"), `streamion ${status.version}`);
  document.title = `${status.active_alerts ? `(${status.active_alerts}) ` : ""}streamion${newest?.simulated ? ", simulated" : ""}`;
}

export function startStatus() {
  byId("to-alerts").onclick = () => reveal("alerts");
  byId("to-banners").onclick = () => reveal("banners");
  watch(["status", "lost", "stopped", "behind", "mapAgeS", "time", "nowcast", "stored", "world", "onlyStation"], draw);
  watch(["status", "lost", "alerts"], drawCounts);
}
