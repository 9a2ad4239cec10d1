// The table of stations.

import { byId, element, reveal, setChildren, setList, setText } from "./dom.js";
import { fixed, fullTime, some } from "./format.js";
import { epochName } from "./moment.js";
import { set, state, watch } from "./store.js";

const STATES = ["faulty", "silent", "waiting", "monitor", "used"];
const PAGE_ROWS = 200;

const figure = (label, value, decimals) => ({ label, value, text: (row) => fixed(value(row), decimals), className: "number" });

const COLUMNS = {
  name: { label: "Station", value: (row) => row.name },
  state: { label: "State", value: (row) => STATES.indexOf(row.state) },
  latency: figure("Latency, s", (row) => row.latency_s, 1),
  satellites: figure("Satellites", (row) => row.satellites, 0),
  slips: figure("Slips", (row) => row.slips, 0),
  bias: figure("Bias, ns", (row) => row.biases[0]?.dcb_ns, 2),
  reason: { label: "Remark", value: (row) => row.reason || null, text: (row) => row.reason, className: "reason" },
};

let limit = PAGE_ROWS;

const streamsDown = () => state.streams?.streams.filter(({ up }) => !up) ?? [];

/** The stations as they were at the time of the map on show. A forecast has no states, nor has every stored map. */
export function shownStations() {
  const { network, pastStations, world } = state;
  const stations = network?.stations ?? [];
  if (pastStations) return pastStations.stations;
  return world?.issued || state.pastAlerts ? stations.map((station) => ({ ...station, state: "unknown", reason: "" })) : stations;
}

/** A stream that is down gives its station's real reason. */
function allRows() {
  if (state.pastStations && state.pastStations.time !== state.network?.time) return state.pastStations.stations;
  const down = new Map(streamsDown().map(({ name, reason }) => [name, `stream down: ${reason}`]));
  const withReason = (station) => ({ ...station, reason: [down.get(station.name), station.reason].filter(Boolean).join("; ") });
  return state.network?.stations.map(withReason) ?? [];
}

function choose(station) {
  set({ station });
  reveal("arcs");
}

function order() {
  const name = state.sort.replace(/^-/, "");
  return Object.hasOwn(COLUMNS, name) ? { name, sign: name === state.sort ? 1 : -1 } : { name: "state", sign: 1 };
}

/** What is unknown goes last, either way. */
function sorted(rows) {
  const { name, sign } = order();
  const value = (row) => COLUMNS[name].value(row) ?? null;
  const compare = (a, b) => (value(a) === null) - (value(b) === null) || sign * d3.ascending(value(a), value(b));
  return rows.sort((a, b) => compare(a, b) || d3.ascending(a.name, b.name));
}

function createRow({ name }) {
  const cells = Object.values(COLUMNS).map(({ className = "" }) => element("td", { className }));
  cells[0].append(element("button", { type: "button" }, name));
  return element("tr", { onclick: () => choose(name) }, ...cells);
}

function fillRow(node, row) {
  const cells = Object.fromEntries(Object.keys(COLUMNS).map((name, i) => [name, node.cells[i]]));
  for (const [name, { text }] of Object.entries(COLUMNS)) if (text) setText(cells[name], text(row));
  setText(Object.assign(cells.state, { className: `state ${row.state}` }), row.state);
  cells.name.title = row.receiver;
  cells.bias.title = row.biases.map((bias) => `${bias.system} ${bias.signals}: ${fixed(bias.dcb_ns, 2)} ± ${fixed(bias.sigma_ns, 2)} ns`).join("\n");
  node.ariaCurrent = row.name === state.shownStation;
}

function draw() {
  const all = allRows();
  const wanted = state.filter.trim().toLowerCase();
  const rows = sorted(all.filter((row) => `${row.name} ${row.state} ${row.reason} ${row.receiver}`.toLowerCase().includes(wanted)));
  setList(byId("stations-body"), rows.slice(0, limit), (row) => row.name, createRow, fillRow);
  setText(Object.assign(byId("stations-empty"), { hidden: rows.length > 0 }), all.length ? "No station matches." : "No stations yet.");
  setText(Object.assign(byId("stations-more"), { hidden: rows.length <= limit }), `Show more (${rows.length - limit} left)`);
  const counts = d3.rollup(all, (group) => group.length, (row) => row.state);
  const key = (name) => element("span", { className: `state ${name}` }, `${counts.get(name) ?? 0} ${name}`);
  setChildren(byId("stations-states"), STATES.toReversed().map(key));
  const { time } = state.pastStations ?? state.network ?? {};
  setText(byId("stations-time"), time ? `At ${time === state.network?.time ? `${epochName()}, ` : ""}${fullTime(time)}` : "");
  const { name, sign } = order();
  Object.keys(COLUMNS).forEach((each, i) => {
    byId("stations-head").cells[i].ariaSort = each === name ? (sign > 0 ? "ascending" : "descending") : null;
  });
  if (byId("filter").value !== state.filter) byId("filter").value = state.filter;
}

/** What is lost besides stations, a line for each reason. A stream need not be a station: it may carry ephemerides. */
function drawLosses() {
  const satellites = d3.groups(state.newest?.satellites_left_out ?? [], ({ reason }) => reason);
  const discards = (state.streams?.streams ?? []).flatMap(({ name, discarded }) => Object.entries(discarded).map(([reason, count]) => ({ name, reason, count })));
  const names = (rows) => rows.map(({ name }) => name);
  const stations = new Set(names(state.network?.stations ?? []));
  const others = d3.groups(streamsDown().filter(({ name }) => !stations.has(name)), ({ reason }) => reason);
  const lines = [
    ...others.map(([reason, rows]) => `Stream down: ${names(rows).join(", ")}: ${reason}`),
    ...satellites.map(([reason, rows]) => `Left out: ${names(rows).join(", ")}: ${reason}`),
    ...d3.groups(discards, ({ reason }) => reason).map(([reason, rows]) => `Discarded from ${some(names(rows))}: ${reason} (${d3.sum(rows, ({ count }) => count)})`),
  ];
  setText(Object.assign(byId("stations-losses"), { hidden: !lines.length }), lines.join("\n"));
}

export function startStations() {
  for (const [name, { label, className = "" }] of Object.entries(COLUMNS)) {
    const onclick = () => set({ sort: state.sort === name ? `-${name}` : name });
    byId("stations-head").append(element("th", { scope: "col", className }, element("button", { type: "button", onclick }, label)));
  }
  byId("filter").oninput = (event) => set({ filter: event.target.value });
  byId("stations-more").onclick = () => {
    limit += PAGE_ROWS;
    draw();
  };
  watch(["network", "pastStations", "streams", "sort", "filter", "shownStation"], draw);
  watch(["status", "streams", "network"], drawLosses);
}
