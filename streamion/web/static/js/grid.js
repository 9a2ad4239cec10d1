// Reading a map between its nodes, as the API's /vtec does.

import { wrap } from "./viewport.js";

const WGS84_E2 = 6.69437999014e-3;
const RADIAN = Math.PI / 180;
const L1_M_PER_TECU = 40.3e16 / 1575.42e6 ** 2;

export const l1DelayM = (tecu) => tecu * L1_M_PER_TECU;

const isGlobal = (grid) => grid.east_deg - grid.west_deg >= 360;

/** The row at a WGS 84 latitude, with its fraction. NaN outside a regional grid. */
export function rowAt(grid, lat) {
  const geocentric = Math.atan2((1 - WGS84_E2) * Math.sin(lat * RADIAN), Math.cos(lat * RADIAN)) / RADIAN;
  const within = Math.min(Math.max(geocentric, grid.south_deg), grid.north_deg);
  return within === geocentric || isGlobal(grid) ? (grid.north_deg - within) / grid.lat_step_deg : NaN;
}

export function columnAt(grid, lon) {
  const east = (((lon - grid.west_deg) % 360) + 360) % 360;
  return east <= grid.east_deg - grid.west_deg ? east / grid.lon_step_deg : NaN;
}

/** Bilinear, or the nearest node's value if `byCell`. NaN where unknown. */
export function interpolate(values, row, column, byCell = false) {
  if (Number.isNaN(row + column)) return NaN;
  if (byCell) return values[Math.round(row)][Math.round(column)] ?? NaN;
  const top = Math.min(Math.floor(row), values.length - 2);
  const left = Math.min(Math.floor(column), values[0].length - 2);
  const across = column - left;
  const upper = (values[top][left] ?? NaN) * (1 - across) + (values[top][left + 1] ?? NaN) * across;
  const lower = (values[top + 1][left] ?? NaN) * (1 - across) + (values[top + 1][left + 1] ?? NaN) * across;
  return upper + (lower - upper) * (row - top);
}

export function covers(map, { lat, lon }) {
  return Boolean(map) && !Number.isNaN(rowAt(map.grid, lat) + columnAt(map.grid, lon));
}

/** The highest node that `isSeen`. Null if none is known. */
export function peakOf({ world, regional }, layer, isSeen) {
  const inner = regional?.[layer.key] ? regional : null;
  let peak = null;
  for (const map of [inner, world].filter(Boolean)) {
    const { north_deg, lat_step_deg, west_deg, lon_step_deg } = map.grid;
    map[layer.key].forEach((row, i) => {
      const lat = +(Math.atan(Math.tan((north_deg - i * lat_step_deg) * RADIAN) / (1 - WGS84_E2)) / RADIAN).toFixed(2);
      row.forEach((value, j) => {
        if (value === null || value <= peak?.value) return;
        const place = { lat, lon: +wrap(west_deg + j * lon_step_deg).toFixed(2) };
        if (isSeen(place) && (map === inner || !covers(inner, place))) peak = { value, place };
      });
    });
  }
  return peak;
}

/** From the regional map where it has the layer, else from the global one. */
export function valueAt({ world, regional }, layer, place) {
  const map = regional?.[layer.key] && covers(regional, place) ? regional : world;
  return interpolate(map[layer.key], rowAt(map.grid, place.lat), columnAt(map.grid, place.lon), layer.byCell);
}
