// The view lives in the address's fragment, so that a link shares it.

import { parsePlace } from "./coordinates.js";
import { LAYERS } from "./layers.js";
import { set, state, watch } from "./store.js";
import { isoTime } from "./format.js";
import { MAX_ZOOM } from "./viewport.js";

const WRITE_AFTER_MS = 350; // browsers limit how often the address may change
const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?: ?(?:Z|UTC)| ?([-+ ])(\d\d)(?::?(\d\d))?)?)?$/;

const text = { usual: null, read: String, write: String };

const writeNumbers = (...names) => (value) => names.map((name) => +value[name].toFixed(2)).join(",");

function readView(written) {
  const [lat, lon, zoom] = written.split(",").map(Number);
  return Math.abs(lat) <= 90 && Math.abs(lon) <= 180 && zoom >= 1 && zoom <= MAX_ZOOM ? { lat, lon, zoom } : null;
}

/** ISO 8601, and UTC unless it has an offset. An address turns the offset's + into a blank. */
function readTime(written) {
  const [, day, clock = "00:00", sign, hours, minutes = "00"] = TIME.exec(written.trim().toUpperCase()) ?? [];
  const time = Date.parse(`${day}T${clock}${hours ? `${sign === "-" ? "-" : "+"}${hours}:${minutes}` : "Z"}`);
  const isDay = time > Date.UTC(1982, 0) && time < Date.UTC(2199, 0) && isoTime(Date.parse(day)).startsWith(day);
  return isDay ? isoTime(time) : null;
}

const FIELDS = {
  layer: { usual: "vtec", read: (name) => (Object.hasOwn(LAYERS, name) ? name : null), write: String },
  time: { usual: null, read: readTime, write: String },
  region: text,
  view: { usual: null, read: readView, write: writeNumbers("lat", "lon", "zoom") },
  place: { usual: null, read: parsePlace, write: writeNumbers("lat", "lon") },
  show: { usual: ["equator", "night", "stations"], read: (names) => names.split(","), write: String },
  station: text,
  area: text,
  hours: { usual: "6", read: (hours) => (["1", "6", "24"].includes(hours) ? hours : null), write: String },
  sort: { ...text, usual: "state" },
  filter: { ...text, usual: "" },
};

let knownHash = "";

function read() {
  knownHash = location.hash;
  const given = new URLSearchParams(location.hash.slice(1));
  for (const [name, field] of Object.entries(FIELDS)) {
    set({ [name]: (given.has(name) ? field.read(given.get(name)) : null) ?? field.usual });
  }
  const isUnread = ([name, value]) => name !== "place" && (!Object.hasOwn(FIELDS, name) || FIELDS[name].read(value) === null);
  const unreadLink = [...given].filter(isUnread).map((pair) => pair.join("=")).join(", ");
  set({ unreadLink, unreadPlace: state.place ? null : given.get("place") });
}

function write() {
  if (location.hash !== knownHash) return; // a link was just followed, and its hashchange is on its way
  const given = new URLSearchParams();
  for (const [name, field] of Object.entries(FIELDS)) {
    if (state[name] !== null && String(state[name]) !== String(field.usual)) given.set(name, field.write(state[name]));
  }
  const fragment = String(given).replaceAll("%2C", ",").replaceAll("%3A", ":");
  history.replaceState(null, "", fragment ? `#${fragment}` : location.pathname + location.search);
  knownHash = location.hash;
}

export function startAddress() {
  let timer = null;
  read();
  addEventListener("hashchange", read);
  watch(Object.keys(FIELDS), () => {
    timer ??= setTimeout(() => {
      timer = null;
      write();
    }, WRITE_AFTER_MS);
  });
}
