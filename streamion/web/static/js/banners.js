// What is wrong, and what to do about it. No banner depends on what the user chooses, so no choice moves the page.

import { byId, element, setChildren } from "./dom.js";
import { fullTime, sentence, some } from "./format.js";
import { state, watch } from "./store.js";

/** One line for each cause. */
function streamsDown({ live, streams: { total, up, down } }) {
  const lines = d3.groups(down, ({ reason }) => reason).map(([reason, streams]) => `${some(streams.map(({ name }) => name))}: ${reason}`);
  return [live && up < total / 2 ? "bad" : "warn", `${total - up} of ${total} streams down${live ? "" : " when the run ended"}`, lines.join("\n")];
}

function problems(details) {
  const line = ({ subject, text, advice }) =>
    element("span", { className: "problem" }, subject ? `${subject}: ${text}. ` : `${sentence(text)}. `, advice && element("em", {}, `${sentence(advice)}.`));
  return ["bad", details.length > 1 ? "Problems" : "Problem", ...details.map(line)];
}

function banners({ status, newest, lost }) {
  const found = [];
  if (lost) found.push(["bad", "Disconnected", "The service does not answer, so this page is out of date. Trying again."]);
  if (!status) return found;
  if (status.stale) found.push(["bad", "Stale", `No new map since ${fullTime(status.time)}. Do not rely on this one.`]);
  if (newest?.simulated) found.push(["simulated", "Simulated data", "This is not a measurement of the ionosphere."]);
  if (status.maps_from) found.push(["info", "Published maps", `These maps are those of ${status.maps_from}. The alerts and the forecast are made from them.`]);
  if (status.stored) found.push(["warn", "Stored history", `No epoch since the restart. This is what the folder holds, up to ${fullTime(newest.time)}.`]);
  else if (status.state !== "good") found.push([status.state === "degraded" ? "bad" : "warn", status.state, `${sentence(status.reason)}.`]);
  if (status.problem_details?.length) found.push(problems(status.problem_details));
  if (status.streams.down.length) found.push(streamsDown(status));
  return found;
}

export function startBanners() {
  const banner = ([tone, title, ...content]) => element("p", { className: `banner ${tone}` }, element("strong", {}, title), " ", ...content);
  watch(["status", "lost"], () => setChildren(byId("banners"), banners(state).map(banner)));
}
