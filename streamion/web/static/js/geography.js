// Coastlines, borders, the graticule, the day-night line and the magnetic equator.

import { set, state } from "./store.js";
import { FONT } from "./theme.js";

const FINE_COAST_ZOOM = 3;
const SUN = "#ffe9a8";

/** What lines and text are drawn in, over a dark layer and over a pale one. */
export const INKS = {
  dark: { text: "#fff", halo: "#0d111799", coast: "#ffffffc8", border: "#ffffff88", graticule: "#ffffff38", equator: "#ff9ecb", night: SUN },
  pale: { text: "#18212e", halo: "#ffffffb0", coast: "#18212ec0", border: "#18212e70", graticule: "#0d111730", equator: "#a81b68", night: "#4a3b00" },
};

const inDegrees = d3.geoPath(d3.geoEquirectangular().scale(180 / Math.PI).translate([0, 0]).precision(0.02));
const pathOf = (geometry) => new Path2D(inDegrees(geometry));
const asked = new Set();

const coastOf = (atlas) => withoutCuts(topojson.mesh(atlas, atlas.objects.land));
const bordersOf = (atlas) => topojson.mesh(atlas, atlas.objects.countries, (one, other) => one !== other);

async function loadOutline(name, linesOf) {
  if (asked.has(name)) return;
  asked.add(name);
  try {
    const atlas = await (await fetch(`static/vendor/${name}.json`)).json();
    set({ outlines: { ...state.outlines, [name]: pathOf(linesOf(atlas)) } });
  } catch {
    asked.delete(name); // the next drawing asks again
  }
}

/** The atlas cuts land at the date line and at the South Pole, and those edges are no coast. */
function withoutCuts({ coordinates }) {
  const isCut = ([lon, lat]) => Math.abs(lon) > 179.999 || lat < -85.5;
  const lines = [];
  for (const line of coordinates) {
    line.forEach((point, i) => {
      if (!i || (isCut(point) && isCut(line[i - 1]))) lines.push([]);
      lines.at(-1).push(point);
    });
  }
  return { type: "MultiLineString", coordinates: lines };
}

export function stroke(context, path, colour, width, dashes = []) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
  context.setLineDash(dashes);
  context.stroke(path);
  context.setLineDash([]);
}

export function label(context, ink, text, x, y, align = "left") {
  Object.assign(context, { font: `11px ${FONT}`, textAlign: align, textBaseline: "middle" });
  Object.assign(context, { strokeStyle: ink.halo, lineWidth: 2.5, fillStyle: ink.text, lineJoin: "round" });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

export function drawCoast(context, port, ink) {
  const names = port.zoom >= FINE_COAST_ZOOM ? ["land-50m", "land-110m"] : ["land-110m", "land-50m"];
  loadOutline(names[0], coastOf);
  const coast = names.map((name) => state.outlines?.[name]).find(Boolean);
  if (coast) stroke(context, port.project(coast), ink.coast, port.width < 600 ? 0.6 : 0.9);
}

export function drawBorders(context, port, ink) {
  if (port.zoom < FINE_COAST_ZOOM) return;
  loadOutline("countries-50m", bordersOf);
  const borders = state.outlines?.["countries-50m"];
  if (borders) stroke(context, port.project(borders), ink.border, 0.7);
}

export function drawGraticule(context, port, ink) {
  const step = [1, 2, 5, 10, 15, 30].find((each) => each * port.perLon >= 70) ?? 60;
  const lines = new Path2D();
  const degrees = (value, positive, negative) => `${Math.abs(value)}°${value % 180 ? (value > 0 ? positive : negative) : ""}`;
  const labels = [];
  for (const lon of d3.range(-180, 180, step)) {
    const x = port.x(lon);
    lines.moveTo(x, 0);
    lines.lineTo(x, port.height);
    if (x > 40 && x < port.width - 20) labels.push([degrees(lon, "E", "W"), x, port.height - 9, "center"]);
  }
  for (const lat of d3.range(-Math.floor(89 / step) * step, 90, step)) {
    const y = port.y(lat);
    lines.moveTo(0, y);
    lines.lineTo(port.width, y);
    if (y > 44 && y < port.height - 20) labels.push([degrees(lat, "N", "S"), 5, y]);
  }
  stroke(context, lines, ink.graticule, 0.5);
  if (port.width >= 600) for (const each of labels) label(context, ink, ...each);
}

/** A short shadow marks the night's side of the line. The rest is not dimmed, so colours match the scale. */
export function drawNight(context, port, ink, sun) {
  const night = d3.geoCircle().center([sun.lon_deg + 180, -sun.lat_deg]).radius(90).precision(2)();
  const line = port.project(pathOf({ type: "LineString", coordinates: night.coordinates[0] }));
  context.save();
  context.clip(port.project(pathOf(night)));
  for (const width of [6, 12, 18, 24]) stroke(context, line, "#00000013", width);
  context.restore();
  stroke(context, line, ink.night, 1);
  const [x, y, size] = [port.x(sun.lon_deg), port.y(sun.lat_deg), port.width < 600 ? 0.7 : 1];
  const star = new Path2D();
  for (let i = 0; i < 16; i++) {
    const radius = size * (i % 2 ? 5 : 9);
    star.lineTo(x + radius * Math.cos((i * Math.PI) / 8), y + radius * Math.sin((i * Math.PI) / 8));
  }
  star.closePath();
  stroke(context, star, "#0d1117b0", 2);
  context.fillStyle = SUN;
  context.fill(star);
  label(context, ink, "Sun", x, y + 9 * size + 8, "center");
}

export function drawEquator(context, port, ink, { lon_deg, lat_deg }) {
  const line = new Path2D();
  lon_deg.forEach((lon, i) => line.lineTo(lon, -lat_deg[i]));
  const projected = port.project(line);
  stroke(context, projected, ink.halo, 2.5, [7, 5]);
  stroke(context, projected, ink.equator, 1.5, [7, 5]);
}
