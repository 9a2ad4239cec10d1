// The value under the pointer, or under the keyboard's cursor.

import { byId, element, setChildren, styled } from "./dom.js";
import { fixed, placeName } from "./format.js";
import { stationAt } from "./gestures.js";
import { l1DelayM, valueAt } from "./grid.js";
import { LAYERS, layerText } from "./layers.js";
import { viewport } from "./map.js";
import { state, watch } from "./store.js";
import { clamp } from "./viewport.js";

const OFFSET_PX = 14;

function lines(place, station) {
  const layer = LAYERS[state.layer];
  const [vtec, sigma, share] = [LAYERS.vtec, LAYERS.sigma, LAYERS.iri].map((each) => valueAt(state, each, place));
  const plusMinus = layer === LAYERS.vtec ? ` ± ${fixed(sigma, 1)}` : "";
  return [
    [element("strong", {}, layerText(layer, valueAt(state, layer, place))), plusMinus],
    [`${placeName(place)} · L1 delay ${fixed(l1DelayM(vtec), 2)} m`],
    share >= state.world.only_iri_share && ["IRI only: nothing is measured here"],
    station && [`${station.name}: ${station.state}${station.reason ? `, ${station.reason}` : ""}`],
  ].filter(Boolean);
}

function show() {
  const tip = byId("tip");
  const port = viewport();
  const at = state.pointer ?? (state.cursor && { x: port.x(state.cursor.lon), y: port.y(state.cursor.lat) });
  tip.hidden = !at || !state.world;
  if (tip.hidden) return;
  tip.ariaLive = state.cursor ? "polite" : "off";
  setChildren(tip, lines(port.placeAt(at.x, at.y), stationAt(at.x, at.y)).map((parts) => element("div", {}, ...parts)));
  const beside = (start, length, room) => {
    const after = start + OFFSET_PX;
    return `${clamp(after + length <= room ? after : start - OFFSET_PX - length, 0, room - length)}px`;
  };
  styled(tip, { left: beside(at.x, tip.offsetWidth, port.width), top: beside(at.y, tip.offsetHeight, port.height) });
}

export function startTip() {
  watch(["pointer", "cursor", "world", "regional", "layer", "view"], show);
}
