// Draws a step chart as SVG, in pixels. Its colours come from the style sheets.

import * as format from "./format.js";

const { MINUTE, HOUR, DAY } = format;
const TIME_STEPS = [
  ...[1, 5, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 4, 7, 14, 28, 56].map((n) => n * DAY),
];
const FIRST_MONDAY = 4 * DAY;
const MARGIN = { top: 16, right: 6, bottom: 24, left: 46 };
const LEAST_GAP = { time: 58, value: 22 };

/** The children of an `svg` of this size. See `StepChart` for the data. */
export function draw(data, width, height, wholeNumbers) {
  const { start, end, now, range, edges, lines, dot = null, stacked } = data;
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const x = scale(start, end, left, right);
  const y = scale(range[0], range[1], bottom, top);
  const crisp = (position) => Math.round(position) + 0.5;

  const timeStep = TIME_STEPS.find((step) => x(start + step) - left >= LEAST_GAP.time);
  const times = timeTicks(start, end, timeStep ?? TIME_STEPS.at(-1));
  const values = valueTicks(range, (bottom - top) / LEAST_GAP.value, wholeNumbers);
  const grid = [
    ...times.map((time) => `M${crisp(x(time))} ${top}V${bottom}`),
    ...values.map((value) => `M${left} ${crisp(y(value))}H${right}`),
  ];
  const within = edges.map((edge) => x(Math.min(Math.max(edge, start), end)));
  const nowAt = crisp(x(now));
  return [
    svg("rect.area", { x: left, y: top, width: right - left, height: bottom - top }),
    svg("path.grid", { d: grid.join("") }),
    ...times
      .filter((time) => x(time) <= width - 20) // Beyond, the label would be cut off.
      .map((time) => svg("text.time", { x: x(time), y: bottom + 15 }, timeLabel(time, timeStep))),
    ...values.map((value) => svg("text.value", { x: left - 6, y: y(value) }, format.tick(value))),
    ...lines.flatMap((line, n) => {
      // A stacked line is washed down to the one before it, and not down to zero.
      const floor = stacked && n > 0 ? lines[n - 1].values : line.values.map(() => 0);
      return paths(line, floor, within, y);
    }),
    svg("path.now", { d: `M${nowAt} ${top - 2}V${bottom}` }),
    svg("text.now", { x: nowAt, y: top - 6 }, "now"),
    ...(dot === null ? [] : [svg("circle", { cx: nowAt, cy: y(dot), r: 4.5 })]),
    svg("line.marker", { y1: top, y2: bottom }),
  ];
}

/** An SVG element from "tag.class", its attributes and its text. */
export function svg(selector, attributes = {}, text = "") {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function scale(from, to, fromPixel, toPixel) {
  return (value) => +(fromPixel + ((value - from) * (toPixel - fromPixel)) / (to - from)).toFixed(2);
}

function paths({ values, colour, width, dash = [], wash }, floor, xs, y) {
  const runs = [];
  values.forEach((value, n) => {
    if (value === null) return;
    if (n === 0 || values[n - 1] === null) runs.push([]);
    runs.at(-1).push(n);
  });
  const along = (run) => `M${xs[run[0]]} ${y(values[run[0]])}` + run.map((n) => `V${y(values[n])}H${xs[n + 1]}`).join("");
  const back = (run) => run.toReversed().map((n) => `V${y(floor[n])}H${xs[n]}`).join("");
  const area = svg("path.wash", { d: runs.map((run) => `${along(run)}${back(run)}Z`).join("") });
  const line = svg("path.line", { d: runs.map(along).join("") });
  Object.assign(area.style, { fill: `var(${colour})`, fillOpacity: wash });
  Object.assign(line.style, { stroke: `var(${colour})`, strokeWidth: width, strokeDasharray: dash.join(" ") });
  return [wash && area, width && line].filter(Boolean);
}

/** At most `most` + 1 round values in the range. */
function valueTicks([low, high], most, wholeNumbers) {
  const least = Math.max((high - low) / most, wholeNumbers ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(least));
  const factors = wholeNumbers ? [1, 2, 5, 10] : [1, 2, 2.5, 5, 10];
  const step = power * factors.find((factor) => factor * power >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

/** Round times of the market's wall clock, on both sides of a change to or from summer time. */
function timeTicks(start, end, step) {
  const offset = format.offsetAt(start);
  const ticks = new Set();
  const first = Math.floor((start + offset - FIRST_MONDAY) / step) * step + FIRST_MONDAY;
  for (let wall = first; wall <= end + offset + HOUR; wall += step) {
    ticks.add(step <= HOUR ? wall - offset : wall - format.offsetAt(wall - offset));
  }
  return [...ticks].filter((tick) => tick >= start && tick <= end);
}

function timeLabel(tick, step = Infinity) {
  if (step > DAY) return format.date(tick).replace(/ \d{4}$/, "");
  const time = format.clock(tick, false);
  return time === "00:00" ? format.weekday(tick) : time;
}
