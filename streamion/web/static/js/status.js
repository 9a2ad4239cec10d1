// The header, the banners and the figures at a glance.

import { byId, element, setChildren, setText, tile } from "./dom.js";
import { duration, fixed, fullTime, sentence, some } from "./format.js";
import { state, watch } from "./store.js";

function mode({ status, lost, time }) {
  if (lost) return ["Disconnected", "bad"];
  if (!status) return ["Connecting", ""];
  if (status.stale) return ["Stale", "bad"];
  if (!status.live) return ["Finished run", "info"];
  if (time) return ["Playback", "info"];
  return status.time ? ["Live", "good"] : ["Starting", "warn"];
}

/** One line for each cause. */
function streamsDown({ total, up, down }) {
  const lines = d3.groups(down, ({ reason }) => reason).map(([reason, streams]) => `${some(streams.map(({ name }) => name))}: ${reason}`);
  return [up < total / 2 ? "bad" : "warn", `${total - up} of ${total} streams down`, lines.join("\n")];
}

function banners({ status, lost, time, world }) {
  const found = [];
  if (lost) found.push(["bad", "Disconnected", "The service does not answer, so this page is out of date. Trying again."]);
  if (!status) return found;
  if (status.stale) found.push(["bad", "Stale", `No new map since ${fullTime(status.time)}. Do not rely on this one.`]);
  if (status.simulated) found.push(["simulated", "Simulated data", "This is not a measurement of the ionosphere."]);
  if (status.state !== "good") found.push([status.state === "degraded" ? "bad" : "warn", status.state, `${sentence(status.reason)}.`]);
  if (time && world?.state && world.state !== "good" && world.state !== status.state) {
    found.push(["warn", world.state, `This earlier map was ${world.state} when it was made.`]);
  }
  if (status.problems.length) found.push(["bad", status.problems.length > 1 ? "Problems" : "Problem", status.problems.join("\n")]);
  if (status.streams.down.length) found.push(streamsDown(status.streams));
  return found;
}

function tiles({ stations, rays, dstec, iri_share, f107_sfu, background }) {
  const total = stations && d3.sum(Object.values(stations));
  const scaled = background && background !== "none" ? `F10.7 ${fixed(f107_sfu, 0)}` : "";
  return [
    tile("Stations in the map", fixed(stations?.used, 0), stations ? `of ${total}` : ""),
    tile("Rays used", fixed(rays?.used, 0), rays ? `${rays.rejected} rejected` : ""),
    tile("dSTEC error", fixed(dstec?.rms_tecu, 2), dstec ? "TECU" : "no score yet"),
    tile("IRI share, worldwide", iri_share === undefined ? "–" : `${fixed(100 * iri_share, 0)}%`, scaled),
  ];
}

function draw() {
  const { status } = state;
  const [word, tone] = mode(state);
  setText(Object.assign(byId("mode"), { className: `pill ${tone}` }), word);
  document.body.classList.toggle("stale", Boolean(state.lost || (status?.stale && !state.time)));
  const banner = ([className, title, text]) => element("p", { className: `banner ${className}` }, element("strong", {}, title), " ", text);
  setChildren(byId("banners"), banners(state).map(banner));
  setChildren(byId("tiles"), tiles(status ?? {}));
  if (!status) return;
  const age = status.age_s < 5 ? "just now" : `${duration(status.age_s)} ago`;
  setText(byId("age"), status.age_s === null || state.lost ? "" : `newest map ${age}`);
  const shown = state.time ?? (status.live ? status.time : state.world?.time) ?? "";
  setText(Object.assign(byId("clock"), { dateTime: shown }), shown && fullTime(shown));
  setText(Object.assign(byId("tiles-time"), { hidden: !state.time }), status.time ? `At the newest epoch, ${fullTime(status.time)}` : "");
  setText(byId("version"), `streamion ${status.version}`);
  document.title = `${status.active_alerts ? `(${status.active_alerts}) ` : ""}streamion${status.simulated ? ", simulated" : ""}`;
}

export function startStatus() {
  watch(["status", "lost", "time", "world"], draw);
}
