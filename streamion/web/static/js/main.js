// Starts each part of the page. They meet only in the store.

import { startAddress } from "./address.js";
import { startAlerts } from "./alerts.js";
import { startArcs } from "./arcs.js";
import { startConnection } from "./connection.js";
import { startData } from "./data.js";
import { startDownloads } from "./downloads.js";
import { startGestures } from "./gestures.js";
import { startLegend } from "./legend.js";
import { startMap, viewOf } from "./map.js";
import { startPlace } from "./place.js";
import { startQuality } from "./quality.js";
import { startStations } from "./stations.js";
import { startStatus } from "./status.js";
import { set } from "./store.js";
import { startTheme } from "./theme.js";
import { showFrom, startTimeline } from "./timeline.js";
import { startTip } from "./tip.js";

const LAYER_OF_ALERT = { tec_departure: "departure", roti: "roti", gradient: "gradient" };

/** Goes to an alert's place and layer, and to its time unless it is active at the one on show. */
function openAlert({ kind, where, started, shown }) {
  const { lat, lon, zoom } = viewOf(where);
  const view = { lat, lon, zoom: Math.max(Math.min(zoom / 1.5, kind === "gradient" ? 20 : 5), 1) };
  set({ layer: LAYER_OF_ALERT[kind] ?? "vtec", place: { lat: where.lat_deg, lon: where.lon_deg }, view });
  if (!shown) showFrom(started);
}

startTheme();
startAddress();
startStatus();
startMap();
startLegend();
startGestures();
startTip();
startTimeline();
startAlerts(openAlert);
startPlace();
startStations();
startArcs();
startQuality();
startDownloads();
startData();
startConnection();
