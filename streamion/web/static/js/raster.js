// Paints a layer, pixel by pixel. Where the map is only IRI it is washed out and hatched.

import { LEVELS } from "./colours.js";
import { columnAt, interpolate, rowAt } from "./grid.js";

const MAX_WIDTH = 1100; // wider canvases are scaled up from this
const HATCH_PERIOD = 7;

/** A map's row for each line of pixels, and its column for each column of them. */
function lookUp(map, port, width, height) {
  const scale = port.width / width;
  return {
    map,
    rows: Float64Array.from({ length: height }, (_, y) => rowAt(map.grid, port.placeAt(0, (y + 0.5) * scale).lat)),
    columns: Float64Array.from({ length: width }, (_, x) => columnAt(map.grid, port.placeAt((x + 0.5) * scale, 0).lon)),
  };
}

/** The layer's value at each pixel, and the share of them that is known. `coarse` halves the resolution, for dragging. */
export function sample({ world, regional }, layer, port, coarse) {
  const width = Math.ceil(Math.min(port.width, MAX_WIDTH) / (coarse ? 2 : 1));
  const height = Math.ceil((port.height * width) / port.width);
  const outer = lookUp(world, port, width, height);
  const inner = regional?.[layer.key] ? lookUp(regional, port, width, height) : outer;
  const values = new Float32Array(width * height);
  const onlyIri = new Uint8Array(width * height);
  const { key, byCell = false, factor = 1 } = layer;
  for (let y = 0, i = 0; y < height; y++) {
    for (let x = 0; x < width; x++, i++) {
      const { map, rows, columns } = Number.isNaN(inner.rows[y] + inner.columns[x]) ? outer : inner;
      values[i] = factor * interpolate(map[key], rows[y], columns[x], byCell);
      onlyIri[i] = !byCell && interpolate(map.iri_share, rows[y], columns[x]) >= world.only_iri_share;
    }
  }
  return { width, height, values, onlyIri, knownShare: d3.count(values) / values.length };
}

/** Unknown values stay transparent. */
export function paint(canvas, { width, height, values, onlyIri }, colours, [low, high]) {
  const image = new ImageData(width, height);
  const pixels = image.data;
  for (let i = 0; i < values.length; i++) {
    if (Number.isNaN(values[i])) continue;
    const colour = colours[Math.min(Math.max(Math.floor(((values[i] - low) / (high - low)) * LEVELS), 0), LEVELS - 1)];
    const hatch = onlyIri[i] && ((i % width) + Math.floor(i / width)) % HATCH_PERIOD === 0;
    const grey = hatch ? 235 : 150;
    const wash = hatch ? 0.6 : 0.3 * onlyIri[i];
    for (let channel = 0; channel < 3; channel++) {
      pixels[4 * i + channel] = colour[channel] + (grey - colour[channel]) * wash;
    }
    pixels[4 * i + 3] = 255;
  }
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}
