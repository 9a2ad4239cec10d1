// Links to the files of the day on show, and to the newest coefficients.

import { address } from "./api.js";
import { byId, element, setChildren } from "./dom.js";
import { state, watch } from "./store.js";

function links() {
  if (!state.epoch) return [];
  const day = (state.time ?? state.epoch).slice(0, 10);
  const files = (state.files?.files ?? []).filter(({ date }) => date <= day);
  const newest = (folder, region = null) => files.findLast((file) => file.name.startsWith(folder) && file.region === region);
  const link = (label, file) => file && element("a", { href: address(`files/${file.name}`), download: "" }, `${label} ${file.date}`);
  return [
    element("strong", {}, "Download"),
    link("IONEX", newest("maps/")),
    ...state.status.regions.map((region) => link(`IONEX ${region}`, newest("regional/", region))),
    link("Biases", newest("biases/")),
    element("a", { href: address("coefficients"), download: "coefficients.json" }, "Newest coefficients"),
  ].filter(Boolean);
}

export function startDownloads() {
  watch(["files", "epoch", "time"], () => setChildren(byId("downloads"), links()));
}
