// Starts each part of the page. They meet only in the store.

import { startAddress } from "./address.js";
import { kindOf, shownAlerts, startAlerts } from "./alerts.js";
import { startArcs } from "./arcs.js";
import { startBanners } from "./banners.js";
import { startCaption } from "./caption.js";
import { startConnection } from "./connection.js";
import { startData } from "./data.js";
import { reveal } from "./dom.js";
import { startDownloads } from "./downloads.js";
import { startForecast } from "./forecast.js";
import { startFreshness } from "./freshness.js";
import { startGestures } from "./gestures.js";
import { startIndices } from "./indices.js";
import { startLegend } from "./legend.js";
import { startMap, viewOf } from "./map.js";
import { startMoment } from "./moment.js";
import { startPlace } from "./place.js";
import { startQuality } from "./quality.js";
import { startStations } from "./stations.js";
import { startStatus } from "./status.js";
import { set } from "./store.js";
import { startTheme } from "./theme.js";
import { showFrom, startTimeline } from "./timeline.js";
import { startTip } from "./tip.js";
import { startWeather } from "./weather.js";

/** Goes to an alert's place and layer, and to a time at which it was active. */
function openAlert(alert, isActive) {
  const { kind, where } = alert;
  const { lat, lon, zoom } = viewOf(where);
  const view = { lat, lon, zoom: Math.max(Math.min(zoom / 1.5, kind === "gradient" ? 20 : 5), 1) };
  set({ layer: kindOf(alert).layer, place: { lat: where.lat_deg, lon: where.lon_deg }, view });
  if (isActive) set({ time: null, playing: false });
  else if (!shownAlerts().active.some(({ id }) => id === alert.id)) showFrom(alert.started);
  reveal("map-box");
}

startTheme();
startAddress();
startMoment();
startFreshness();
startStatus();
startBanners();
startMap();
startCaption();
startLegend();
startGestures();
startTip();
startTimeline();
startWeather();
startAlerts(openAlert);
startPlace();
startStations();
startArcs();
startIndices();
startForecast();
startQuality();
startDownloads();
startData();
startConnection();
