// The list of active and recent alerts.

import { byId, element, setChildren, setList, setText } from "./dom.js";
import { dayMonth, duration, hourMinute } from "./format.js";
import { set, state, watch } from "./store.js";

export const KINDS = {
  high_tec: "High TEC",
  tec_departure: "Storm",
  roti: "Irregularities",
  flare: "Solar flare",
  gradient: "Gradient",
};

const NONE = { active: [], recent: [] };

/** The alerts as they stood at the time on show. */
export const shownAlerts = () => (state.time ? state.pastAlerts : state.alerts) ?? NONE;

/** Those active at the time on show, then the others of the slider's 24 hours. */
function listed() {
  const { active } = shownAlerts();
  const all = state.alerts ?? NONE;
  const others = [...all.active, ...all.recent].filter(({ id }) => !active.some((alert) => alert.id === id));
  return [...active.map((alert) => ({ ...alert, shown: true })), ...others];
}

function fill(item, alert) {
  const cleared = alert.state === "clear";
  const lasted = duration((Date.parse(alert.time) - Date.parse(alert.started)) / 1000);
  const started = `${dayMonth(alert.started)} ${hourMinute(alert.started)}`;
  const when = cleared ? `${started} to ${hourMinute(alert.time)} (${lasted})` : `Since ${started}`;
  const word = alert.shown ? alert.severity : state.time && alert.started > state.time ? "later" : "cleared";
  const button = item.firstChild;
  button.className = alert.shown ? alert.severity : "cleared";
  setChildren(button, [
    element("span", { className: "bar" }, element("strong", {}, KINDS[alert.kind] ?? alert.kind), element("span", { className: "pill" }, word)),
    element("span", {}, alert.message),
    element("span", { className: "muted" }, [when, ...alert.where.regions].join(" · ")),
  ]);
}

/** `open` takes the map to an alert. */
export function startAlerts(open) {
  const create = ({ id }) => {
    const highlight = () => set({ highlighted: id });
    const forget = () => set({ highlighted: null });
    const onclick = () => open(listed().find((alert) => alert.id === id));
    const handlers = { onclick, onpointerenter: highlight, onfocus: highlight, onpointerleave: forget, onblur: forget };
    return element("li", {}, element("button", { type: "button", ...handlers }));
  };
  watch(["alerts", "pastAlerts", "time"], () => {
    const alerts = listed();
    const active = alerts.filter(({ shown }) => shown).length;
    setList(byId("alerts-list"), alerts, ({ id }) => id, create, fill);
    const others = alerts.length - active;
    setText(byId("alerts-count"), `${active} active${others ? `, ${others} more in 24 h` : ""}`);
    byId("alerts-empty").hidden = alerts.length > 0;
  });
}
