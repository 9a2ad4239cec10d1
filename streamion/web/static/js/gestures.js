// Moving the map and picking on it, by mouse, touch and keyboard.

import { byId } from "./dom.js";
import { viewport } from "./map.js";
import { placeOfStation, stationsInView } from "./markers.js";
import { shownStations } from "./stations.js";
import { set, state } from "./store.js";
import { clamp, Viewport } from "./viewport.js";

const DRAG_PX = 4;
const REACH_PX = 7;
const ZOOM_STEP = 1.6;
const KEY_STEP_PX = 12;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const canvas = byId("map");
const pointers = new Map();
let grip = null;

export function stationAt(x, y) {
  if (!state.network || !state.show.includes("stations")) return null;
  const distance = (each) => Math.hypot(each.x - x, each.y - y);
  const nearest = d3.least(stationsInView(viewport(), shownStations()), distance);
  return nearest && distance(nearest) <= REACH_PX ? nearest.station : null;
}

function pick(x, y) {
  const station = stationAt(x, y);
  const { lat, lon } = viewport().placeAt(x, y);
  const place = station ? placeOfStation(station) : { lat: +lat.toFixed(2), lon: +lon.toFixed(2) };
  set({ place, station: station?.name ?? state.station, unreadPlace: null });
}

function zoomBy(factor, x, y) {
  const port = viewport();
  set({ view: port.pinned(port.placeAt(x, y), x, y, port.zoom * factor) });
}

/** The buttons zoom towards the chosen place, unless the user has moved away from it. */
function zoomOnPlace(factor) {
  const port = viewport();
  const { lat, lon } = state.place && port.shows(state.place) && factor > 1 ? state.place : port;
  set({ view: new Viewport({ lat, lon, zoom: port.zoom * factor }, port.width, port.height).view });
}

/** Where the fingers are on average, and how far apart. */
function fingers() {
  const [first, second = first] = pointers.values();
  return { x: (first.x + second.x) / 2, y: (first.y + second.y) / 2, apart: Math.hypot(first.x - second.x, first.y - second.y) || 1 };
}

function takeGrip() {
  const port = viewport();
  const start = pointers.size ? fingers() : null;
  grip = start && { ...start, zoom: port.zoom, place: port.placeAt(start.x, start.y) };
}

function press(event) {
  if (event.button) return;
  canvas.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
  takeGrip();
  set({ cursor: null });
}

function move(event) {
  const at = { x: event.offsetX, y: event.offsetY };
  if (!pointers.has(event.pointerId)) return set({ pointer: at });
  pointers.set(event.pointerId, at);
  const { x, y, apart } = fingers();
  if (state.dragging || pointers.size > 1 || Math.hypot(x - grip.x, y - grip.y) > DRAG_PX) {
    set({ dragging: true, pointer: null, view: viewport().pinned(grip.place, x, y, (grip.zoom * apart) / grip.apart) });
  }
}

function release(event) {
  if (!pointers.delete(event.pointerId)) return;
  if (event.type === "pointerup" && !state.dragging) pick(event.offsetX, event.offsetY);
  takeGrip();
  if (!pointers.size) set({ dragging: false });
}

/** The wheel scrolls the page until the map has been clicked. A trackpad's pinch comes with Ctrl. */
function wheel(event) {
  if (!event.ctrlKey && !event.metaKey && document.activeElement !== canvas) return;
  if (!event.ctrlKey && event.deltaY > 0 && viewport().zoom === 1) return;
  event.preventDefault();
  const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
  zoomBy(2 ** (-clamp(pixels, -200, 200) / 400), event.offsetX, event.offsetY);
}

/** The keyboard's cursor starts in the middle, and pushes the map at the edge. */
function key(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const port = viewport();
  const { lat, lon } = state.cursor ?? port;
  const [x, y] = [port.x(lon), port.y(lat)];
  const zoom = (factor) => (state.cursor ? zoomBy(factor, x, y) : zoomOnPlace(factor));
  if (event.key in ARROWS) {
    const [across, down] = ARROWS[event.key].map((way) => way * KEY_STEP_PX * (event.shiftKey ? 5 : 1));
    const cursor = port.placeAt(x + across, y + down);
    const [seenX, seenY] = [clamp(x + across, 20, port.width - 20), clamp(y + down, 20, port.height - 20)];
    if (seenX !== x + across || seenY !== y + down) set({ view: port.pinned(cursor, seenX, seenY, port.zoom) });
    set({ cursor, pointer: null });
  } else if (event.key === "Enter" || event.key === " ") pick(x, y);
  else if (event.key === "+" || event.key === "=") zoom(ZOOM_STEP);
  else if (event.key === "-") zoom(1 / ZOOM_STEP);
  else if (event.key === "Home") set({ view: null, cursor: null });
  else if (event.key === "Escape") set({ place: null, cursor: null });
  else return;
  event.preventDefault();
}

export function startGestures() {
  Object.assign(canvas, { onpointerdown: press, onpointermove: move, onpointerup: release, onpointercancel: release });
  canvas.onpointerleave = () => set({ pointer: null });
  canvas.onblur = () => set({ cursor: null });
  canvas.ondblclick = (event) => zoomBy(2, event.offsetX, event.offsetY);
  canvas.onkeydown = key;
  canvas.addEventListener("wheel", wheel, { passive: false });
  byId("zoom-in").onclick = () => zoomOnPlace(ZOOM_STEP);
  byId("zoom-out").onclick = () => zoomOnPlace(1 / ZOOM_STEP);
  byId("zoom-home").onclick = () => set({ view: null });
}
