// Coordinates as people type them: 40.7N, 74W; 40.7 -74; 40°42'46"N 74°00'22"W; 40,7; -74,0; lat 40.7 lon -74.

const NUMBER = String.raw`(\d+(?:\.\d+)?)`;
const ANGLE = new RegExp(String.raw`^([ΦΛ]?)([NSEW]?) ?([-+]?)${NUMBER}°?(?:(?:(?<=°) ?| )${NUMBER}'?(?:(?:(?<=') ?| )${NUMBER}"?)?)? ?([NSEW]?)$`);
const MAX_LENGTH = 80;

export const COORDINATES_HELP = "Give latitude and longitude, like 40.7N 74W or 40.7, -74";

/** Minutes need a ° or a hemisphere, or else `40 7` could be one angle. */
function angle(text) {
  const [, label, before, sign, degrees, minutes, seconds = 0, after] = ANGLE.exec(text) ?? [];
  const letter = before || after;
  if (!degrees || (before && after) || (letter && sign)) return null;
  if (minutes && (minutes >= 60 || seconds >= 60 || degrees.includes(".") || !(letter || text.includes("°")))) return null;
  const size = +degrees + (minutes ?? 0) / 60 + seconds / 3600;
  const axes = new Set([label, letter].filter(Boolean).map((mark) => (/[ΦNS]/.test(mark) ? "lat" : "lon")));
  return axes.size > 1 ? null : { value: sign === "-" || /[SW]/.test(letter) ? -size : size, axis: [...axes][0] };
}

function pair(first, second) {
  if (!first || !second || (first.axis && first.axis === second.axis)) return null;
  const [lat, lon] = first.axis === "lon" || second.axis === "lat" ? [second.value, first.value] : [first.value, second.value];
  if (Math.abs(lat) > 90 || lon < -180 || lon > 360) return null;
  return { lat: +lat.toFixed(2), lon: +(lon > 180 ? lon - 360 : lon).toFixed(2) };
}

/** The places that the text gives, wherever it may be cut in two. */
function readings(text) {
  const cuts = [...text.matchAll(/ ?[,;/&] ?| |(?<=[NSEW])|(?=[NSEWΦΛ])/g)];
  return cuts.map(({ index, 0: gap }) => pair(angle(text.slice(0, index).trim()), angle(text.slice(index + gap.length).trim())));
}

/** Null unless the text has exactly one meaning. A comma may part the two angles, or be a decimal mark. */
export function parsePlace(typed) {
  if (typed.length > MAX_LENGTH) return null;
  const text = typed
    .toUpperCase().replace(/[−–]/g, "-").replace(/[º˚]/g, "°").replace(/[′’]/g, "'").replace(/''|[″”]/g, '"')
    .replace(/"?LAT(?:ITUDE)?"?\s*[:=]?\s*/g, "Φ").replace(/"?L(?:ONGITUDE|ONG|ON|NG)"?\s*[:=]?\s*/g, "Λ")
    .replace(/NORTH|SOUTH|EAST|WEST/g, (word) => word[0]).replace(/\s*DEG(?:REES)?/g, "°")
    .replace(/[()[\]{}]/g, "").replace(/\s+/g, " ").replace(/ (?=[°'"])/g, "").trim();
  const places = [text, text.replace(/(?<=\d),(?=\d)/g, ".")].flatMap(readings).filter(Boolean);
  return new Set(places.map(({ lat, lon }) => `${lat} ${lon}`)).size === 1 ? places[0] : null;
}
