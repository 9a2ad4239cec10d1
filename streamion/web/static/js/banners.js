// What is wrong, and what to do about it.

import { byId, element, setChildren } from "./dom.js";
import { fullTime, sentence, some } from "./format.js";
import { measuredUntil } from "./moment.js";
import { state, watch } from "./store.js";

/** One line for each cause. */
function streamsDown({ live, running, streams: { total, up, down } }) {
  const lines = d3.groups(down, ({ reason }) => reason).map(([reason, streams]) => `${some(streams.map(({ name }) => name))}: ${reason}`);
  return [live && up < total / 2 ? "bad" : "warn", `${total - up} of ${total} streams down${live ? "" : running ? " at that time" : " when the run ended"}`, lines.join("\n")];
}

function problems(details) {
  const line = ({ subject, text, advice }) =>
    element("span", { className: "problem" }, subject ? `${subject}: ${text}. ` : `${sentence(text)}. `, advice && element("em", {}, `${sentence(advice)}.`));
  return ["bad", details.length > 1 ? "Problems" : "Problem", ...details.map(line)];
}

function delayed({ status, world, nowcast }) {
  const reach = `${measuredUntil(status)}.`;
  if (status.delay.backfill) return ["warn", "Catching up", `${reach} The hours before the start are still being solved.`];
  const onShow = nowcast && world?.time === nowcast ? " The map is the forecast for now, not a measurement. Move the slider back to see what was measured." : "";
  return ["info", "Delayed data", reach + onShow];
}

/** What only an answering service can say. */
function health({ status, newest, behind }) {
  const found = [];
  if (status.stale) found.push(["bad", "Stale", `No new map since ${fullTime(status.time)}. Do not rely on this one.`]);
  if (behind) found.push(["bad", "Stale", `The service has a map of ${fullTime(status.time)}, but it has not arrived here. Trying again.`]);
  if (status.live && status.delay) found.push(delayed(state));
  if (status.running && !status.live) found.push(["info", "Run in progress", `This is what it has stored, up to ${fullTime(status.time)}. Its own page has the present.`]);
  if (status.stored) found.push(["warn", "Stored history", `No epoch since the restart. This is what the folder holds, up to ${fullTime(newest.time)}.`]);
  else if (status.state !== "good") found.push([status.state === "degraded" ? "bad" : "warn", status.state, `${sentence(status.reason)}.`]);
  if (status.problem_details?.length) found.push(problems(status.problem_details));
  if (status.streams.down.length) found.push(streamsDown(status));
  return found;
}

function banners({ status, newest, lost, stopped, unreadLink }) {
  const found = [];
  if (lost && stopped) found.push(["bad", "Stopped", "The service was stopped, so this page is out of date. It will go on when the service does."]);
  else if (lost) found.push(["bad", "Disconnected", "The service does not answer, so this page is out of date. Trying again."]);
  if (unreadLink) found.push(["warn", "Link", `Not understood, and left out: ${unreadLink}`]);
  if (newest?.simulated) found.push(["simulated", "Simulated data", "This is not a measurement of the ionosphere."]);
  if (status?.maps_from) found.push(["info", "Published maps", `These maps are those of ${status.maps_from}. The alerts and the forecast are made from them.`]);
  return status && !lost ? [...found, ...health(state)] : found;
}

export function startBanners() {
  const banner = ([tone, title, ...content]) => element("p", { className: `banner ${tone}` }, element("strong", {}, title), " ", ...content);
  watch(["status", "lost", "stopped", "behind", "unreadLink", "nowcast", "world"], () => setChildren(byId("banners"), banners(state).map(banner)));
}
