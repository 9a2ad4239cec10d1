// A uPlot chart over UTC time that follows its box's width and the theme, and marks the time on show.

import { element, styled } from "./dom.js";
import { dayMonth, dayTime, fixed, hourMinute, isoTime } from "./format.js";
import { state, watch } from "./store.js";
import { colourOf, FONT } from "./theme.js";

const MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720, 1440];
const LONGEST_LINE_S = 20 * 60; // a longer step is a gap in the run

export const seconds = (times) => times.map((time) => Date.parse(time) / 1000);

function tickText(second) {
  const time = isoTime(second * 1000);
  return hourMinute(time) === "00:00" ? dayMonth(time) : hourMinute(time);
}

/** Puts a row of nulls in each gap, so that no line bridges it. Published maps may be hours apart. */
export function withGaps(columns) {
  const [x] = columns;
  const longestS = Math.max(LONGEST_LINE_S, state.status.map_interval_s);
  const startsGap = x.map((second, i) => x[i + 1] - second > longestS);
  if (!startsGap.includes(true)) return columns;
  return columns.map((column) => column.flatMap((value, i) => (startsGap[i] ? [value, column === x ? value + 1 : null] : [value])));
}

/** The legend gives the value under the pointer. `text` also gets a getter of the row's others. */
export function legendValue(text) {
  return (plot, _, series, row) => {
    const of = (column) => plot.data[column]?.[row] ?? null;
    return of(series) === null ? "" : text(of(series), of);
  };
}

export function line(label, colour, more = {}) {
  return { label, stroke: colour, width: 1.75, points: { show: (plot) => plot.data[0].length < 3 }, value: legendValue((y) => fixed(y, 2)), ...more };
}

export class Chart {
  /** `options` are uPlot's, less the size, the axes and the series. The axis reaches `leastTop` at least. */
  constructor(box, height, unit, { leastTop = 0.1, ...options } = {}) {
    Object.assign(this, { box, height, unit, leastTop, options, mark: element("i", { className: "mark", hidden: true }) });
    new ResizeObserver(() => box.clientWidth && this.plot?.setSize({ width: box.clientWidth, height })).observe(box);
    watch(["world"], () => this.drawMark());
  }

  drawMark() {
    const x = this.plot?.data[0] ?? [];
    const time = state.world?.time;
    const share = (Date.parse(time) / 1000 - x[0]) / (x.at(-1) - x[0]);
    this.mark.hidden = !(share >= 0 && share <= 1);
    if (this.mark.hidden) return;
    this.mark.dataset.time = hourMinute(time);
    styled(this.mark, { left: `${100 * share}%` }).classList.toggle("late", share > 0.8);
  }

  /** `columns` are the times in seconds, then one for each of `series`. */
  show(columns, series, bands = []) {
    const shape = JSON.stringify([state.dark, series.map(({ label }) => label)]);
    if (shape === this.shape) this.plot.setData(columns);
    else this.create(columns, series, bands);
    this.shape = shape;
    this.drawMark();
  }

  create(columns, series, bands) {
    this.plot?.destroy();
    const axis = { stroke: colourOf("muted"), grid: { stroke: colourOf("line"), width: 1 }, ticks: { show: false }, font: `11px ${FONT}` };
    const options = {
      width: this.box.clientWidth,
      height: this.height,
      padding: [14, 18, 0, 0],
      scales: {
        x: { time: false, range: (_, first, last) => (first < last ? [first, last] : [first - 300, last + 300]) },
        y: { range: (_, low, high) => [Math.min(low ?? 0, 0), Math.max(high ?? 1, this.leastTop) * 1.06] },
      },
      axes: [
        { ...axis, size: 24, space: 56, incrs: MINUTES.map((each) => 60 * each), values: (_, ticks) => ticks.map(tickText) },
        { ...axis, size: 32, space: 28, label: this.unit, labelSize: 14, labelFont: axis.font },
      ],
      series: [{ label: "UTC", value: legendValue((second) => dayTime(isoTime(second * 1000))) }, ...series],
      cursor: { y: false, drag: { x: false }, points: { show: false }, dataIdx: (_plot, _series, row) => row }, // never a neighbour's value
      bands,
      ...this.options,
    };
    this.plot = new uPlot(options, columns, this.box);
    this.plot.over.append(this.mark);
  }
}
