// The map's layers. One without a `range` fits its scale to the values in view.

import { COLOURS } from "./colours.js";
import { fixed } from "./format.js";

export const LAYERS = {
  vtec: {
    label: "VTEC", key: "vtec_tecu", unit: "TECU", decimals: 1, colours: COLOURS.viridis,
    help: "vertical total electron content",
  },
  sigma: {
    label: "Sigma", key: "sigma_tecu", unit: "TECU", decimals: 1, colours: COLOURS.magma,
    fromZero: true, help: "the standard deviation of VTEC",
  },
  departure: {
    label: "Departure", key: "departure_percent", unit: "%", decimals: 0, colours: COLOURS.coolwarm,
    range: [-100, 100], pale: true, help: "VTEC against the normal for that place and hour",
    missing: "No normal to compare with yet: it needs earlier days of maps, or --prior IONEX files.",
  },
  roti: {
    label: "ROTI", key: "roti_tecu_min", unit: "TECU/min", decimals: 2, colours: COLOURS.inferno,
    range: [0, 1], byCell: true, help: "small irregularities, which disturb tracking",
    missing: "No ROTI yet: it needs five minutes of phase.",
  },
  gradient: {
    label: "Gradient", key: "gradient_mm_km", unit: "mm/km", decimals: 1, colours: COLOURS.inferno,
    range: [0, 10], byCell: true, help: "change of the L1 delay with distance, which disturbs RTK",
    missing: "No gradient is measured: it needs stations close to each other.",
  },
  iri: {
    label: "IRI share", key: "iri_share", unit: "%", factor: 100, decimals: 0, colours: COLOURS.cividis,
    range: [0, 100], help: "how much of VTEC is the model and not measured",
  },
};

export function layerText(layer, value) {
  return Number.isFinite(value) ? `${fixed(value * (layer.factor ?? 1), layer.decimals)}${layer.unit === "%" ? "" : " "}${layer.unit}` : "unknown";
}

/**
 * A round range that holds `low` to `high`. The one before stays while it fits well, so that
 * colours keep their meaning from epoch to epoch; with `onlyGrow` it never narrows.
 */
export function fitRange([low, high], before, onlyGrow) {
  if (!(low <= high)) return before ?? [0, 1];
  if (before && onlyGrow) [low, high] = [Math.min(low, before[0]), Math.max(high, before[1])];
  if (before && low >= before[0] && high <= before[1] && high - low > 0.6 * (before[1] - before[0])) return before;
  return d3.nice(low < high / 4 ? 0 : low, Math.max(high, low + 0.5), 8);
}
