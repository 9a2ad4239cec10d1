// The map's layers. One without a `range` fits its scale to the values in view, or to `fitShare` of them.

import { COLOURS } from "./colours.js";
import { fixed } from "./format.js";

const TOPS = [1, 2, 3, 4, 6, 8, 10, 15, 20, 30, 40, 60, 80, 100, 120, 160, 200, 250]; // few, so that a film seldom changes scale

export const LAYERS = {
  vtec: {
    label: "VTEC", key: "vtec_tecu", unit: "TECU", decimals: 1, colours: COLOURS.viridis,
    help: "vertical total electron content: 1 TECU delays GPS L1 by 16 cm",
  },
  sigma: {
    label: "Sigma", key: "sigma_tecu", unit: "TECU", decimals: 1, colours: COLOURS.magma,
    fromZero: true, fitShare: 0.95, help: "how uncertain VTEC is: its standard deviation",
  },
  departure: {
    label: "Departure", key: "departure_percent", unit: "%", decimals: 0, colours: COLOURS.coolwarm,
    range: [-100, 100], pale: true, help: "VTEC against the normal for that place and hour",
    needs: "It needs a measured map, and a normal to compare with: earlier days of maps, or --prior IONEX files.",
  },
  roti: {
    label: "ROTI", key: "roti_tecu_min", unit: "TECU/min", decimals: 2, colours: COLOURS.inferno,
    range: [0, 1], byCell: true, help: "small irregularities, which disturb tracking",
    needs: "ROTI is measured along rays, from five minutes of phase at an interval of 30 s or less.",
  },
  gradient: {
    label: "Gradient", key: "gradient_mm_km", unit: "mm/km", decimals: 1, colours: COLOURS.inferno,
    range: [0, 10], byCell: true, help: "change of the L1 delay with distance, which disturbs RTK",
    needs: "The gradient is measured only between stations that are close to each other.",
  },
  iri: {
    label: "IRI share", key: "iri_share", unit: "%", factor: 100, decimals: 0, colours: COLOURS.cividis,
    range: [0, 100], help: "how much of VTEC is not measured, but taken from IRI, a model of the usual ionosphere",
  },
  upper: {
    label: "Upper shell", key: "upper_shell_tecu", unit: "TECU", decimals: 1, colours: COLOURS.viridis, fromZero: true,
    help: "Vertical content of the model's upper shell. It is not a measured plasmasphere.",
    needs: "This run has not stored an upper shell.",
  },
};

export function layerText(layer, value) {
  return Number.isFinite(value) ? `${fixed(value * (layer.factor ?? 1), layer.decimals)}${layer.unit === "%" ? "" : " "}${layer.unit}` : "unknown";
}

/** A round range for these values. It depends on nothing else, so a link gives everyone the same. */
export function fitRange({ fromZero, fitShare = 1 }, values) {
  const [low, high] = [fromZero ? 0 : d3.min(values), d3.quantile(values, fitShare)];
  if (!(low <= high)) return [0, 1];
  if (low > high / 4) return d3.nice(low, Math.max(high, low + 0.5), 5);
  return [0, TOPS.find((top) => top >= high) ?? Math.ceil(high / 100) * 100];
}
