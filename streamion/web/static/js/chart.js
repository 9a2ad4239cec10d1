// A uPlot chart over UTC time that follows its box's width and the theme.

import { dayMonth, fixed, hourMinute, isoTime } from "./format.js";
import { state } from "./store.js";
import { colourOf, FONT } from "./theme.js";

const MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, 1440];
const LONGEST_LINE_S = 20 * 60; // a longer step is a gap in the run

export const seconds = (times) => times.map((time) => Date.parse(time) / 1000);

function tickText(second) {
  const time = isoTime(second * 1000);
  return hourMinute(time) === "00:00" ? dayMonth(time) : hourMinute(time);
}

/** Puts a row of nulls in each gap, so that no line bridges it. */
function withGaps(columns) {
  const [x] = columns;
  const startsGap = x.map((second, i) => x[i + 1] - second > LONGEST_LINE_S);
  if (!startsGap.includes(true)) return columns;
  return columns.map((column) => column.flatMap((value, i) => (startsGap[i] ? [value, column === x ? value + 1 : null] : [value])));
}

/** The legend gives the value under the pointer, or else the last. `text` also gets a getter of the row's others. */
export function legendValue(text) {
  return (plot, _, series, row) => {
    const of = (column) => plot.data[column]?.at(row ?? -1) ?? null;
    return of(series) === null ? "–" : text(of(series), of);
  };
}

export function line(label, colour, more = {}) {
  return { label, stroke: colour, width: 1.75, points: { show: (plot) => plot.data[0].length < 3 }, value: legendValue((y) => fixed(y, 2)), ...more };
}

export class Chart {
  /** `options` are uPlot's, less the size, the axes and the series. */
  constructor(box, height, unit, options = {}) {
    Object.assign(this, { box, height, unit, options });
    new ResizeObserver(() => box.clientWidth && this.plot?.setSize({ width: box.clientWidth, height })).observe(box);
  }

  /** `columns` are the times in seconds, then one for each of `series`. */
  show(columns, series, bands = []) {
    const shape = JSON.stringify([state.dark, series.map(({ label }) => label)]);
    if (shape === this.shape) return this.plot.setData(withGaps(columns));
    this.shape = shape;
    this.plot?.destroy();
    const axis = { stroke: colourOf("muted"), grid: { stroke: colourOf("line"), width: 1 }, ticks: { show: false }, font: `11px ${FONT}` };
    const options = {
      width: this.box.clientWidth,
      height: this.height,
      padding: [8, 14, 0, 0],
      scales: {
        x: { time: false, range: (_, first, last) => (first < last ? [first, last] : [first - 300, last + 300]) },
        y: { range: (_, low, high) => [Math.min(low ?? 0, 0), Math.max(high ?? 1, 0.1) * 1.06] },
      },
      axes: [
        { ...axis, size: 24, space: 56, incrs: MINUTES.map((each) => 60 * each), values: (_, ticks) => ticks.map(tickText) },
        { ...axis, size: 32, space: 28, label: this.unit, labelSize: 14, labelFont: axis.font },
      ],
      series: [{ label: "UTC", value: legendValue((second) => hourMinute(isoTime(second * 1000))) }, ...series],
      cursor: { y: false, drag: { x: false }, points: { show: false } },
      bands,
      ...this.options,
    };
    this.plot = new uPlot(options, withGaps(columns), this.box);
  }
}
