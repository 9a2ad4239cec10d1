// Links to the maps of the slider's span, to the files of the day on show, and to the newest coefficients.

import { address } from "./api.js";
import { byId, element, setChildren } from "./dom.js";
import { span } from "./format.js";
import { state, watch } from "./store.js";

const link = (label, href, download = "") => element("a", { href, download }, label);

/** A live run's newest map is not stored yet. */
function mapLinks() {
  const stored = state.current ? state.stored.times.slice(0, -1) : state.stored.times;
  const [first, last] = d3.extent(stored.filter((time) => time >= state.span[0] && time <= state.span[1]));
  if (!first) return [];
  const hours = Math.max((Date.parse(last) - Date.parse(first)) / 3_600_000, 0.01);
  return [null, ...state.status.regions].map((region) =>
    link(`IONEX${region ? ` ${region}` : ""}, ${span(first, last)}`, address("ionex", { time: last, hours, region })));
}

function fileLink(label, folder) {
  const day = (state.time ?? state.epoch).slice(0, 10);
  const file = state.files?.files.findLast(({ name, date }) => name.startsWith(folder) && date <= day);
  return file && link(`${label} ${file.date}`, address(`files/${file.name}`));
}

function links() {
  if (!state.epoch || !state.stored || !state.span) return [];
  return [
    element("strong", {}, "Download"),
    ...mapLinks(),
    fileLink("Biases", "biases/"),
    fileLink("Coefficients", "coefficients/"),
    link("Newest coefficients", address("coefficients", { time: state.current ? null : state.epoch }), "coefficients.json"),
    state.newest.forecast && link("Newest forecast", address("forecast"), "forecast.json"),
  ].filter(Boolean);
}

export function startDownloads() {
  watch(["files", "stored", "span", "epoch", "time"], () => setChildren(byId("downloads"), links()));
}
