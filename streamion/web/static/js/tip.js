// The value under the pointer, or under the keyboard's cursor. A finger cannot hover, and gets the chosen place's.

import { byId, element, setChildren, styled } from "./dom.js";
import { fixed, placeName } from "./format.js";
import { stationAt } from "./gestures.js";
import { l1DelayM, valueAt } from "./grid.js";
import { LAYERS, layerText } from "./layers.js";
import { viewport } from "./map.js";
import { set, state, watch } from "./store.js";
import { clamp } from "./viewport.js";

const OFFSET_PX = 14;

function lines(place, station) {
  const layer = LAYERS[state.layer];
  const [vtec, sigma, share] = [LAYERS.vtec, LAYERS.sigma, LAYERS.iri].map((each) => valueAt(state, each, place));
  const plusMinus = layer === LAYERS.vtec ? ` ± ${fixed(sigma, 1)}` : "";
  return [
    [element("strong", {}, layerText(layer, valueAt(state, layer, place))), plusMinus],
    [`${placeName(place)} · L1 delay ${fixed(l1DelayM(vtec), 2)} m`],
    share >= state.world.only_iri_share && ["Model (IRI) only: nothing is measured here"],
    station && [station.state === "unknown" ? station.name : `${station.name}: ${station.state}${station.reason ? `, ${station.reason}` : ""}`],
  ].filter(Boolean);
}

function show() {
  const tip = byId("tip");
  const port = viewport();
  const touched = state.byTouch && !state.playing && state.place && port.shows(state.place) && state.place;
  const place = state.pointer ? port.placeAt(state.pointer.x, state.pointer.y) : (state.cursor ?? touched);
  tip.hidden = !place || !state.world;
  if (tip.hidden) return;
  const at = state.pointer ?? { x: port.x(place.lon), y: port.y(place.lat) };
  tip.ariaLive = state.cursor ? "polite" : "off";
  setChildren(tip, lines(place, stationAt(at.x, at.y)).map((parts) => element("div", {}, ...parts)));
  const beside = (start, length, room) => {
    const after = start + OFFSET_PX;
    return `${clamp(after + length <= room ? after : start - OFFSET_PX - length, 0, room - length)}px`;
  };
  styled(tip, { left: beside(at.x, tip.offsetWidth, port.width), top: beside(at.y, tip.offsetHeight, port.height) });
}

export function startTip() {
  addEventListener("pointerdown", ({ pointerType }) => set({ byTouch: pointerType === "touch" }));
  watch(["pointer", "cursor", "byTouch", "place", "playing", "size", "world", "regional", "layer", "view"], show);
}
