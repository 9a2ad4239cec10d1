// Stations, pierce points, alerts and the chosen place, drawn on the map.

import { kindOf } from "./alerts.js";
import { label, stroke } from "./geography.js";
import { FONT } from "./theme.js";

const INK = "#0d1117";
const SEVERITIES = { moderate: "#ffb020", severe: "#ff4d4d" };
const NAMED_UP_TO = 100; // stations in view

/** Shape as well as colour tells the state. The shapes are those of the table. */
const STATES = {
  used: { fill: "#7dffb0", corners: 0, size: 1 },
  monitor: { fill: "#8cc4ff", corners: 4, size: 1.6 },
  waiting: { fill: "#ffc14d", corners: 4, size: 1.4, turn: Math.PI / 4 },
  silent: { fill: INK, edge: "#fff", corners: 0, size: 1.1 },
  faulty: { fill: "#ff4d4d", edge: "#fff", corners: 3, size: 2 },
  unknown: { fill: "#e6ebf2", corners: 0, size: 0.6 },
};

function shape(x, y, radius, corners = 0, turn = 0) {
  const path = new Path2D();
  if (!corners) path.arc(x, y, radius, 0, 2 * Math.PI);
  for (let i = 0; i < corners; i++) {
    const angle = turn + (2 * Math.PI * i) / corners;
    path.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
  }
  path.closePath();
  return path;
}

function outline(context, path, colour, width, dashes) {
  stroke(context, path, `${INK}b0`, width + 2, dashes);
  stroke(context, path, colour, width, dashes);
}

export const placeOfStation = ({ lat_deg, lon_deg }) => ({ lat: +lat_deg.toFixed(2), lon: +lon_deg.toFixed(2) });

export function stationsInView(port, stations) {
  return stations
    .filter(({ lat_deg }) => lat_deg !== null)
    .map((station) => ({ station, x: port.x(station.lon_deg), y: port.y(station.lat_deg) }))
    .filter(({ x, y }) => x >= 0 && x <= port.width && y >= 0 && y <= port.height);
}

export function drawStations(context, port, ink, stations, chosen) {
  const seen = stationsInView(port, stations);
  const radius = (port.width < 600 ? 0.7 : 1) * (seen.length > 400 ? 2 : 3);
  for (const [name, { fill, edge = INK, corners, size, turn }] of Object.entries(STATES)) {
    for (const { x, y } of seen.filter(({ station }) => station.state === name)) {
      const path = shape(x, y, radius * size, corners, turn);
      context.fillStyle = fill;
      context.fill(path);
      stroke(context, path, edge, 1);
    }
  }
  const hasRoom = ({ name }, x, y) =>
    !seen.some((other) => other.station.name !== name && Math.abs(other.y - y) < 12 && other.x >= x && other.x < x + 14 + 8 * name.length);
  for (const { station, x, y } of seen) {
    if (station.name === chosen) outline(context, shape(x, y, 9), "#fff", 1.5);
    const named = station.name === chosen || (port.zoom > 2 && seen.length <= NAMED_UP_TO && hasRoom(station, x, y));
    if (named) label(context, ink, station.name, x + (station.name === chosen ? 14 : 7), y);
  }
}

/** The chosen station's are larger. */
export function drawPiercePoints(context, port, ink, { station, lat_deg, lon_deg }, chosen) {
  context.fillStyle = ink.coast;
  station.forEach((name, i) => {
    const [x, y] = [port.x(lon_deg[i]), port.y(lat_deg[i])];
    context.fillRect(x - 1, y - 1, 2, 2);
    if (name === chosen) outline(context, shape(x, y, 2.5), "#fff", 1);
  });
}

function boxPath(port, { south_deg, north_deg, west_deg, east_deg }) {
  const span = east_deg - west_deg + (east_deg < west_deg ? 360 : 0);
  const margin = Math.max(10 / port.perLon - span / 2, 0); // an alert at one station has a box of no size
  const box = new Path2D();
  box.rect(west_deg - margin, -north_deg - margin, span + 2 * margin, north_deg - south_deg + 2 * margin);
  return port.project(box, span + margin);
}

export function drawAlerts(context, port, alerts, highlighted) {
  const tags = [];
  for (const alert of alerts) {
    const cleared = alert.state === "clear";
    const colour = cleared ? "#e6ebf2" : SEVERITIES[alert.severity];
    const width = alert.id === highlighted ? 3.5 : cleared ? 1 : 2;
    outline(context, boxPath(port, alert.where), colour, width, cleared ? [3, 4] : []);
    if (port.width >= 600) drawTag(context, port, alert, colour, tags);
  }
}

/** At the box's upper left corner, or below the tags that are there already. */
function drawTag(context, port, { kind, state, where }, colour, tags) {
  const text = kindOf({ kind }).label + (state === "clear" ? ", cleared" : "");
  Object.assign(context, { font: `600 11px ${FONT}`, textAlign: "left", textBaseline: "middle" });
  const tag = { x: port.x(where.west_deg) - 1, y: port.y(where.north_deg) - 17, width: context.measureText(text).width + 10 };
  if (tag.y < 0 && tag.y > -20) tag.y = 40;
  const overlaps = ({ x, y, width }) => Math.abs(y - tag.y) < 17 && tag.x < x + width && x < tag.x + tag.width;
  while (tags.some(overlaps)) tag.y += 17;
  tags.push(tag);
  context.fillStyle = colour;
  context.fillRect(tag.x, tag.y, tag.width, 16);
  context.fillStyle = INK;
  context.fillText(text, tag.x + 5, tag.y + 8.5);
}

export function drawRegion(context, port, ink, grid) {
  stroke(context, boxPath(port, grid), ink.coast, 1, [2, 4]);
}

/** A triangle that points down at it. */
export function drawPeak(context, port, { lat, lon }) {
  outline(context, shape(port.x(lon), port.y(lat) - 7, 6, 3, Math.PI), "#fff", 1.5);
}

export function drawCross(context, port, { lat, lon }, colour) {
  const [x, y] = [port.x(lon), port.y(lat)];
  const cross = new Path2D();
  for (const [across, down] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    cross.moveTo(x + 4 * across, y + 4 * down);
    cross.lineTo(x + 11 * across, y + 11 * down);
  }
  outline(context, cross, colour, 2);
}
