// Colour scales whose lightness changes evenly, sampled from Matplotlib's.

const STOPS = {
  viridis: "440154 481f70 443983 3b528b 31688e 287c8e 21918c 20a486 35b779 5ec962 90d743 c8e020 fde725",
  magma: "140e36 2f1163 51127c 6e1e81 8c2981 ab337c ca3e72 e75263 f7705c fd9467 feb77e fdda9c fcfdbf",
  inferno: "160b39 360961 57106e 751b6e 932667 b1325a cc4248 e45a31 f37819 fb9906 fbbe23 f3e35a fcffa4",
  cividis: "00224e 003170 2a3f6d 434e6c 575d6d 6a6c71 7d7c78 918b78 a59c74 bcae6c d2c060 e9d34e fee838",
  coolwarm: "3b4cc0 5470de 6f92f3 8db0fe aac7fd c5d6f2 dddcdc efcebd f7b89c f4987a e7745b d1493f b40426",
};

export const LEVELS = 256;

function blend(written) {
  const stops = written.split(" ").map((hex) => [0, 2, 4].map((i) => parseInt(hex.slice(i, i + 2), 16)));
  return Array.from({ length: LEVELS }, (_, level) => {
    const place = (level / (LEVELS - 1)) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    return stops[below].map((start, channel) => Math.round(start + (stops[below + 1][channel] - start) * (place - below)));
  });
}

/** For each name, LEVELS times [red, green, blue]. */
export const COLOURS = Object.fromEntries(Object.entries(STOPS).map(([name, stops]) => [name, blend(stops)]));
