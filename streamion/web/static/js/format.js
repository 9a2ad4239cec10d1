// Numbers, places and times as text. Every time is UTC.

export const HOUR_MS = 3_600_000;
export const DAY_MS = 24 * HOUR_MS;

export const isoTime = (ms) => `${new Date(ms).toISOString().slice(0, 19)}Z`;
export const shifted = (iso, byMs) => isoTime(Date.parse(iso) + byMs);
export const fullTime = (iso) => `${iso.slice(0, 10)} ${iso.slice(11, 19)} UTC`;
export const hourMinute = (iso) => iso.slice(11, 16);

export function dayMonth(iso) {
  return new Date(iso).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });
}

export const dayTime = (iso) => `${dayMonth(iso)} ${hourMinute(iso)}`;
export const span = (from, to) => `${dayTime(from)} to ${from.slice(0, 10) === to.slice(0, 10) ? hourMinute(to) : dayTime(to)}`;
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function fixed(value, decimals) {
  return Number.isFinite(value) ? (+value.toFixed(decimals) + 0).toFixed(decimals).replace("-", "−") : "–";
}

export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 3 * 86_400 ? `${(seconds / 3600).toFixed(1)} h` : `${Math.round(seconds / 86_400)} days`;
}

export function placeName({ lat, lon }) {
  return `${Math.abs(lat).toFixed(1)}°${lat < 0 ? "S" : "N"} ${Math.abs(lon).toFixed(1)}°${lon < 0 ? "W" : "E"}`;
}

/** The first few of many names. */
export const some = (names, most = 3) => `${names.slice(0, most).join(", ")}${names.length > most ? " and others" : ""}`;

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
