// Slant TEC and delay from a `coefficients` message, by the numbered steps of docs/reference/formula.md. It needs no library.

const { abs, asin, atan2, cos, hypot, max, PI, sin, sqrt } = Math;
const RADIAN = PI / 180;
const EARTH_KM = 6371;
const WGS84_E2 = 0.00669437999014;
const L1_HZ = 1575.42e6;

/** Step 1: the GPS seconds of the week at `time`, a Date. Throws a RangeError if the message does not hold then. */
function gpsSeconds(message, time) {
  const epochMs = Date.parse(message.time);
  if (!(abs(time - epochMs) <= Date.parse(message.valid_until) - epochMs)) {
    throw new RangeError(`the message of ${message.time} is valid only until ${message.valid_until}`);
  }
  return message.gps_seconds_of_week + (time - epochMs) / 1000;
}

/** Step 3: the latitude and longitude at which the ray crosses a shell, in radians. */
function piercePoint({ lat, lon, elevation, azimuth }, heightKm) {
  const psi = PI / 2 - elevation - asin((EARTH_KM * cos(elevation)) / (EARTH_KM + heightKm));
  const x = cos(psi) * cos(lat) - sin(psi) * cos(azimuth) * sin(lat);
  const y = sin(psi) * sin(azimuth);
  const z = cos(psi) * sin(lat) + sin(psi) * cos(azimuth) * cos(lat);
  return [atan2(z, hypot(x, y)), lon + atan2(y, x)];
}

/** Steps 3 to 6: a shell's vertical content. The recursion is on normalised functions, so no degree overflows. */
function verticalTecu({ height_km, degree, c, s }, ray, seconds) {
  const [lat, lon] = piercePoint(ray, height_km);
  const sunFixedLon = lon + ((seconds - 50400) * 2 * PI) / 86400;
  let sum = 0;
  let diagonal = 1;
  for (let m = 0; m <= degree; m++) {
    if (m > 0) diagonal *= cos(lat) * sqrt(m === 1 ? 3 : (2 * m + 1) / (2 * m));
    let [previous, legendre] = [0, diagonal];
    for (let n = m; n <= degree; n++) {
      sum += legendre * (c[n][m] * cos(m * sunFixedLon) + s[n][m] * sin(m * sunFixedLon));
      const ratio = (k) => sqrt((k * k - m * m) / (4 * k * k - 1));
      [previous, legendre] = [legendre, (sin(lat) * legendre - ratio(n) * previous) / ratio(n + 1)];
    }
  }
  return sum;
}

/** Step 7: slant TEC in TECU, for a receiver at a WGS 84 place. Azimuth runs from north through east. */
export function slantTecu(message, time, latDeg, lonDeg, elevationDeg, azimuthDeg) {
  const seconds = gpsSeconds(message, time);
  const lat = atan2((1 - WGS84_E2) * sin(latDeg * RADIAN), cos(latDeg * RADIAN));
  const ray = { lat, lon: lonDeg * RADIAN, elevation: elevationDeg * RADIAN, azimuth: azimuthDeg * RADIAN };
  const slantFactor = (heightKm, zenith) => 1 / sqrt(1 - ((EARTH_KM * sin(zenith)) / (EARTH_KM + heightKm)) ** 2);
  const zenith = PI / 2 - ray.elevation;
  if (!message.shells?.length) {
    const { height_km, zenith_scale } = message.mapping;
    return max(0, verticalTecu(message, ray, seconds)) * slantFactor(height_km, zenith_scale * zenith);
  }
  const parts = message.shells.map((shell) => verticalTecu(shell, ray, seconds) * slantFactor(shell.height_km, zenith));
  return max(0, parts.reduce((sum, part) => sum + part));
}

/** Step 8: the delay in metres. Subtract it from code, and add it to phase. */
export function delayM(stecTecu, frequencyHz = L1_HZ) {
  return (40.3e16 * stecTecu) / frequencyHz ** 2;
}
