// The map: which part of the world it shows, and drawing it.

import { alertsOfTheDay, shownAlerts } from "./alerts.js";
import { byId } from "./dom.js";
import { drawBorders, drawCoast, drawEquator, drawGraticule, drawNight, INKS } from "./geography.js";
import { peakOf } from "./grid.js";
import { fitRange, LAYERS } from "./layers.js";
import { drawAlerts, drawCross, drawPeak, drawPiercePoints, drawRegion, drawStations } from "./markers.js";
import { paint, sample } from "./raster.js";
import { shownStations } from "./stations.js";
import { set, state, watch } from "./store.js";
import { boxOfStations, viewOfBox, Viewport, WORLD } from "./viewport.js";

const SKY_DEG = 5;
const ANY_SCREEN = [240, 120]; // for what must not differ between a phone and a desk
const OUTLINED_AFTER_CLEAR_MS = 30 * 60_000;

const canvas = byId("map");
const raster = document.createElement("canvas");
const ground = document.createElement("canvas");
let groundIsOld = true;
let ink = INKS.dark;
let drawing = null;

const size = () => [canvas.clientWidth || 2, canvas.clientHeight || 1];

export const viewOf = (box, screen = size()) => (box ? viewOfBox(box, ...screen) : WORLD);
const networkView = (screen) => viewOf(boxOfStations(state.network?.stations ?? []), screen);

/** A regional network fills the view, and so does a chosen region, less most of the sky around it. */
function homeView(screen) {
  const whole = networkView(screen);
  if (!state.regionBounds) return whole;
  const { grid } = state.regionBounds;
  const region = viewOf({ ...grid, south_deg: grid.south_deg + SKY_DEG, north_deg: grid.north_deg - SKY_DEG }, screen);
  return state.regionBounds.region === state.region && region.zoom > whole.zoom ? region : whole;
}

function rangeOf(layer) {
  return layer.range ?? fitRange(layer, sample(state, layer, new Viewport(state.view ?? homeView(ANY_SCREEN), ...ANY_SCREEN)).values);
}

export const viewport = () => new Viewport(state.view ?? state.home, ...size());

function sized(target, port) {
  const [width, height] = [port.width, port.height].map((length) => Math.round(length * devicePixelRatio));
  const context = Object.assign(target, { width, height }).getContext("2d");
  context.scale(width / port.width, height / port.height);
  return context;
}

/** The highest node in view, unless a pixel at the edge is higher on its way to a node outside. */
function highest(port, layer, { width, values }) {
  const node = peakOf(state, layer, (place) => port.shows(place));
  const pixel = d3.maxIndex(values);
  const value = values[pixel] / (layer.factor ?? 1);
  if (pixel < 0 || (node && value <= node.value + 1e-4)) return node;
  const [x, y] = [pixel % width, Math.floor(pixel / width)].map((each) => ((each + 0.5) * port.width) / width);
  const { lat, lon } = port.placeAt(x, y);
  return { value, place: { lat: +lat.toFixed(2), lon: +lon.toFixed(2) } };
}

/** Returns what the caption and the scale say of it. */
function drawLayer(context, port, layer) {
  const [sampled, range] = [sample(state, layer, port, state.dragging), rangeOf(layer)];
  paint(raster, sampled, layer.colours, range);
  context.drawImage(raster, 0, 0, port.width, (raster.height * port.width) / raster.width);
  const peak = highest(port, layer, sampled);
  return { range, knownShare: sampled.knownShare, peak: peak && { ...peak, ofWorld: port.zoom === 1 } };
}

/** The layer and the geography, which hovering and choosing leave as they are. */
function drawGround(port) {
  const context = sized(ground, port);
  const layer = LAYERS[state.layer];
  set({ drawn: { layer, world: state.world, ...(state.world && drawLayer(context, port, layer)) } });
  ink = layer.pale ? INKS.pale : INKS.dark;
  byId("map-card").classList.toggle("pale", Boolean(layer.pale));
  drawGraticule(context, port, ink);
  drawBorders(context, port, ink);
  drawCoast(context, port, ink);
  if (state.world && state.show.includes("night")) drawNight(context, port, ink, state.world.sun);
  if (state.equator && state.show.includes("equator")) drawEquator(context, port, ink, state.equator);
  if (state.regional?.[layer.key]) drawRegion(context, port, ink, state.regional.grid);
}

function outlinedAlerts() {
  const { time, active, recent } = shownAlerts();
  const fresh = recent.filter((alert) => Date.parse(time) - Date.parse(alert.time) < OUTLINED_AFTER_CLEAR_MS);
  const chosen = alertsOfTheDay().filter(({ id }) => id === state.highlighted);
  return [...new Map([...chosen, ...fresh, ...active].map((alert) => [alert.id, alert])).values()];
}

function draw() {
  drawing = null;
  const port = viewport();
  if (groundIsOld) drawGround(port);
  groundIsOld = false;
  const context = sized(canvas, port);
  context.drawImage(ground, 0, 0, port.width, port.height);
  if (state.pierce) drawPiercePoints(context, port, ink, state.pierce, state.station);
  if (state.network && state.show.includes("stations")) drawStations(context, port, ink, shownStations(), state.station);
  drawAlerts(context, port, outlinedAlerts(), state.highlighted);
  if (state.drawn.peak) drawPeak(context, port, state.drawn.peak.place);
  if (state.place) drawCross(context, port, state.place, "#fff");
  if (state.cursor) drawCross(context, port, state.cursor, "#6cadff");
  canvas.classList.toggle("zoomed", port.zoom > 1);
}

export function startMap() {
  const redraw = () => (drawing ??= requestAnimationFrame(draw));
  new ResizeObserver(() => set({ size: String(size()) })).observe(canvas);
  watch(["network", "regionBounds", "region", "size"], () => {
    const home = homeView(size());
    set({ regionalNetwork: networkView(ANY_SCREEN).zoom > 2 });
    if (JSON.stringify(home) !== JSON.stringify(state.home)) set({ home });
  });
  watch(["regionalNetwork"], () => byId("map-frame").classList.toggle("regional", state.regionalNetwork));
  watch(["world", "regional", "layer", "view", "home", "size", "show", "outlines", "equator", "dragging"], () => {
    groundIsOld = true;
    redraw();
  });
  watch(["network", "pierce", "alerts", "pastAlerts", "pastStations", "highlighted", "place", "station", "cursor"], redraw);
}
