// What the forecast is made from, and how earlier ones have scored.

import { byId, element, setChildren, setText, showBody } from "./dom.js";
import { dayTime, fixed } from "./format.js";
import { state, watch } from "./store.js";

function row({ lead_h, rms_tecu, yesterday_rms_tecu, within_sigma, forecasts }) {
  const figures = [fixed(rms_tecu, 2), fixed(yesterday_rms_tecu, 2), `${fixed(100 * within_sigma, 0)}%`, String(forecasts)];
  return element("tr", {}, element("td", {}, `${lead_h} h`), ...figures.map((text) => element("td", { className: "number" }, text)));
}

function draw() {
  const forecast = state.newest?.forecast;
  setText(byId("forecast-issued"), forecast ? `issued ${dayTime(forecast.issued)}` : "");
  if (!showBody("forecast", forecast)) return;
  setText(byId("forecast-basis"), forecast.basis_text);
  showBody("scores", forecast.scores.length);
  setChildren(byId("scores-rows"), forecast.scores.map(row));
}

export function startForecast() {
  watch(["newest"], draw);
}
