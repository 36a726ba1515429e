// The frame that the charts share: scales, grid and axes.

import { svg } from "./dom.js";
import { segment } from "./marks.js";
import { limit } from "./words.js";

const EDGE = { left: 44, right: 16, top: 26, bottom: 38 };

export const extent = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

/** About `count` round values within a range, each with its label. */
export function roundTicks([low, high], count) {
  const rough = (high - low) / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
  return values.map((value) => [value, String(Number(value.toPrecision(10)))]);
}

/** `marks` is given the scales, and the left and right ends of the plot. */
export function chart({ width, height, title, description, across, up, acrossTicks, acrossName }, marks) {
  const [left, right, bottom] = [EDGE.left, width - EDGE.right, height - EDGE.bottom];
  const x = (value) => left + 6 + ((right - left - 12) * (value - across[0])) / (across[1] - across[0] || 1);
  const y = (value) => bottom - ((bottom - EDGE.top) * (value - up[0])) / (up[1] - up[0]);
  const text = (at, down, anchor, words, kind) => svg("text", { x: at, y: down, "text-anchor": anchor, class: kind }, words);
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, width, height, role: "img", "aria-label": description },
    text(0, 13, "start", title, "strong"),
    roundTicks(up, 8).map(([value, words]) => [segment("grid", left, y(value), right, y(value)), text(left - 6, y(value) + 4, "end", words)]),
    acrossTicks.map(([value, words]) => [segment("grid", x(value), bottom, x(value), bottom + 5), text(x(value), bottom + 17, "middle", words)]),
    segment("grid", left, bottom, right, bottom),
    text((left + right) / 2, height - 4, "middle", acrossName),
    marks({ x, y, left, right, top: EDGE.top, bottom }),
  );
}

/** The legal limits, where they are in view. */
export function limitLines(feeder, { y, left, right, top, bottom }) {
  const line = (value, offset) => [
    segment("limit", left, y(value), right, y(value)),
    svg("text", { class: "limit-name halo", x: left + 4, y: y(value) + offset }, `limit ${limit(value)}`),
  ];
  return [[feeder.max_voltage_v, -5], [feeder.min_voltage_v, -5]].filter(([value]) => y(value) >= top && y(value) <= bottom).map((each) => line(...each));
}

export function padded([low, high], least) {
  const room = Math.max(0.07 * (high - low), least);
  return [low - room, high + room];
}
