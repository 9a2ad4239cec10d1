// The alerts: those active at the newest epoch, which stay on top whatever the time on show, and the day's others.

import { waitingText } from "./api.js";
import { byId, element, setChildren, setList, setText } from "./dom.js";
import { dayTime, duration, fixed, hourMinute, placeName, span } from "./format.js";
import { set, state, watch } from "./store.js";

export const KINDS = {
  high_tec: { label: "High TEC", layer: "vtec", decimals: 0 },
  tec_departure: { label: "Storm", layer: "departure", decimals: 0 },
  roti: { label: "Irregularities", layer: "roti", decimals: 2 },
  flare: { label: "Solar flare", layer: "vtec", decimals: 1 },
  gradient: { label: "Gradient", layer: "gradient", decimals: 1 },
};

const NONE = { active: [], recent: [], were_severe: [] };

export const kindOf = ({ kind }) => KINDS[kind] ?? { label: kind, layer: "vtec", decimals: 1 };

/** As they stood at the time of the map on show. */
export const shownAlerts = () => state.pastAlerts ?? (state.world?.state === "forecast" ? null : state.alerts) ?? NONE;

/** Those of the slider's 24 hours, each cleared one with its worst severity. */
export function alertsOfTheDay() {
  const { active, recent, were_severe } = (state.end ? state.olderAlerts : state.alerts) ?? NONE;
  return [...active, ...recent.map((alert) => (were_severe.includes(alert.id) ? { ...alert, severity: "severe" } : alert))];
}

const activeAlerts = () => state.alerts?.active ?? [];
const isActive = ({ id }) => activeAlerts().some((alert) => alert.id === id);
const otherAlerts = () => d3.sort(alertsOfTheDay().filter((alert) => !isActive(alert)), ({ started }) => started).reverse();
const touches = ({ where: { regions } }) => (regions.length ? [`touches ${regions.join(", ")}`] : []);

/** A cleared alert's message gives its worst value, so its place is that of the worst. */
function whereText(alert) {
  const { lat_deg: lat, lon_deg: lon, time } = (alert.state === "clear" && alert.worst_at) || alert.where;
  return [`${time ? `worst at ${hourMinute(time)}, ` : ""}${placeName({ lat, lon })}`, ...touches(alert)];
}

function valueText(alert, value) {
  const text = fixed(value, kindOf(alert).decimals);
  return alert.unit === "%" ? `${value > 0 ? "+" : ""}${text}%` : `${text} ${alert.unit}`;
}

function fill(item, alert, tone, word, lines) {
  const head = element("span", { className: "bar" }, element("strong", {}, kindOf(alert).label), element("span", { className: "pill" }, word));
  item.firstChild.className = tone;
  setChildren(item.firstChild, [head, ...lines.filter(Boolean)]);
}

/** Folders of the first release have no current value. */
function fillActive(item, alert) {
  const { current, worst, worst_at } = alert;
  const now = Number.isFinite(current?.value) && `${valueText(alert, current.value)} at ${hourMinute(current.time)}`;
  fill(item, alert, alert.severity, alert.severity, [
    now && element("span", {}, element("b", {}, now), `, worst ${valueText(alert, worst)}${worst_at ? ` at ${hourMinute(worst_at.time)}` : ""}`),
    element("span", { className: now ? "muted" : "" }, `${hourMinute(alert.time)}: ${alert.message}`),
    element("span", { className: "muted" }, [`Since ${dayTime(alert.started)}`, ...touches(alert)].join(" · ")),
  ]);
}

function fillOther(item, alert) {
  const shown = state.pastAlerts?.active.find(({ id }) => id === alert.id);
  const lasted = duration((Date.parse(alert.time) - Date.parse(alert.started)) / 1000);
  const when = alert.state === "clear" ? `${span(alert.started, alert.time)} (${lasted})` : `From ${dayTime(alert.started)}`;
  const past = state.time && alert.started > state.time ? `later, ${alert.severity}` : `cleared, was ${alert.severity}`;
  const word = shown ? `${shown.severity} at ${hourMinute(state.pastAlerts.time)}` : past;
  fill(item, alert, shown ? shown.severity : "cleared", word, [
    element("span", {}, (shown ?? alert).message),
    element("span", { className: "muted" }, [when, ...whereText(shown ?? alert)].join(" · ")),
  ]);
}

let announced = "";

function draw(create) {
  const [active, others] = [activeAlerts(), otherAlerts()];
  setList(byId("alerts-active"), active, ({ id }) => id, create, fillActive);
  setList(byId("alerts-list"), others, ({ id }) => id, create, fillOther);
  const standing = String(active.map(({ id, severity }) => [id, severity]));
  if (standing !== announced) byId("alerts-active").scrollTop = 0;
  announced = standing;
  setText(byId("alerts-count"), state.alerts ? `${active.length} active at ${dayTime(state.alerts.time)}` : "");
  const none = state.epoch ? `${active.length ? "No other" : "None"} in these 24 hours.` : "None yet.";
  setText(Object.assign(byId("alerts-empty"), { hidden: others.length > 0 }), waitingText(state.end ? "olderAlerts" : "alerts") ?? none);
}

/** A rule that is blind or off: no alert is then no sign of calm. */
function drawNotices() {
  const [present, earlier] = [state.newest?.notices ?? [], state.status?.earlier_notices ?? []];
  const notices = [...present, ...earlier];
  const rules = (words, each) => each.length && `${words}: ${[...new Set(each.map((notice) => kindOf({ kind: notice.split(":")[0] }).label))].join(", ")}`;
  byId("notices").hidden = !notices.length;
  setText(byId("notices-title"), [rules("Blind or off", present), rules("Blind earlier", earlier)].filter(Boolean).join(". "));
  setChildren(byId("notices-list"), notices.map((notice) => element("li", {}, notice)));
}

/** `open` takes the map to an alert, and is told whether that is active at the newest epoch. */
export function startAlerts(open) {
  const create = ({ id }) => {
    const highlight = () => set({ highlighted: id });
    const forget = () => set({ highlighted: null });
    const onclick = () => open([...activeAlerts(), ...otherAlerts()].find((alert) => alert.id === id), isActive({ id }));
    const handlers = { onclick, onpointerenter: highlight, onfocus: highlight, onpointerleave: forget, onblur: forget };
    return element("li", {}, element("button", { type: "button", ...handlers }));
  };
  watch(["alerts", "alertsLoad", "olderAlerts", "olderAlertsLoad", "pastAlerts", "time", "end"], () => draw(create));
  watch(["newest"], drawNotices);
}
