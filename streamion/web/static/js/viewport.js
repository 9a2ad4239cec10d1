// Between degrees and pixels. The projection is equirectangular; zoomed in, it is true to scale at its centre.

export const MAX_ZOOM = 60;
export const WORLD = { lat: 0, lon: 0, zoom: 1 };

const TRUE_SHAPE_ZOOM = 4;
const LEAST_STRETCH = 0.35;
const SKY_DEG = 1.5; // a margin around a network

export const wrap = (lon) => ((((lon + 180) % 360) + 360) % 360) - 180;
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Viewport {
  constructor({ lat, lon, zoom }, width, height) {
    Object.assign(this, { width, height, lon: wrap(lon), zoom: clamp(zoom, 1, MAX_ZOOM) });
    this.perLat = this.zoom * Math.max(width / 360, height / 180);
    const limit = Math.max(90 - height / 2 / this.perLat, 0);
    this.lat = clamp(lat, -limit, limit);
    const stretch = Math.max(Math.cos((this.lat * Math.PI) / 180), LEAST_STRETCH);
    this.perLon = this.perLat * (1 + (stretch - 1) * Math.min((this.zoom - 1) / (TRUE_SHAPE_ZOOM - 1), 1));
  }

  get view() {
    return { lat: this.lat, lon: this.lon, zoom: this.zoom };
  }

  x(lon) {
    return this.width / 2 + wrap(lon - this.lon) * this.perLon;
  }

  y(lat) {
    return this.height / 2 - (lat - this.lat) * this.perLat;
  }

  shows({ lat, lon }) {
    return Math.abs(this.x(lon) - this.width / 2) <= this.width / 2 && Math.abs(this.y(lat) - this.height / 2) <= this.height / 2;
  }

  placeAt(x, y) {
    const lat = clamp(this.lat - (y - this.height / 2) / this.perLat, -90, 90);
    return { lat, lon: wrap(this.lon + (x - this.width / 2) / this.perLon) };
  }

  /** The view at another zoom that has `place` at that pixel. */
  pinned(place, x, y, zoom) {
    const perLat = (this.perLat / this.zoom) * clamp(zoom, 1, MAX_ZOOM);
    const next = new Viewport({ lat: place.lat + (y - this.height / 2) / perLat, lon: 0, zoom }, this.width, this.height);
    return { ...next.view, lon: wrap(place.lon - (x - this.width / 2) / next.perLon) };
  }

  /**
   * A path whose x is longitude and whose y is minus latitude, in pixels, repeated across the date line.
   * `overhang` is how many degrees it may reach past that line.
   */
  project(path, overhang = 0) {
    const projected = new Path2D();
    const reach = 180 + overhang + this.width / 2 / this.perLon;
    for (const turn of [-720, -360, 0, 360].filter((each) => Math.abs(each - this.lon) < reach)) {
      const left = this.width / 2 + (turn - this.lon) * this.perLon;
      projected.addPath(path, { a: this.perLon, d: this.perLat, e: left, f: this.y(0) });
    }
    return projected;
  }
}

/** The closest view that holds a box, which may cross the date line. */
export function viewOfBox({ south_deg, north_deg, west_deg, east_deg }, width, height) {
  const span = east_deg - west_deg + (east_deg < west_deg ? 360 : 0);
  const centre = { lat: (south_deg + north_deg) / 2, lon: wrap(west_deg + span / 2) };
  for (let zoom = MAX_ZOOM; zoom > 1.3; zoom /= 1.05) {
    const port = new Viewport({ ...centre, zoom }, width, height);
    if (span * port.perLon <= width && (north_deg - south_deg) * port.perLat <= height) return port.view;
  }
  return WORLD;
}

/** The box around some stations, leaving out the widest gap in longitude. Null without a position. */
export function boxOfStations(stations) {
  const placed = stations.filter(({ lat_deg }) => lat_deg !== null);
  if (!placed.length) return null;
  const lons = d3.sort(placed.map(({ lon_deg }) => lon_deg));
  const gap = d3.maxIndex(lons, (lon, i) => (lons[i + 1] ?? lons[0] + 360) - lon);
  const west = lons[gap + 1] ?? lons[0];
  const [south, north] = d3.extent(placed, ({ lat_deg }) => lat_deg);
  const margin = placed.length < 3 ? 8 * SKY_DEG : SKY_DEG;
  const east = lons[gap] + (lons[gap] < west ? 360 : 0);
  return { south_deg: south - margin, north_deg: north + margin, west_deg: west - margin, east_deg: east + margin };
}
