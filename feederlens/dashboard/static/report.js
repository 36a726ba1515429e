// The report: the same picture, from data in the file, at a few moments of a finished run.

import { chart, extent, limitLines, padded } from "./chart.js";
import { byId, choices, chosen, fill, svg } from "./dom.js";
import { pathOf, segment } from "./marks.js";
import { drawFeeder, drawState, setUp, view } from "./page.js";
import { known, volts, when } from "./words.js";

const STEPS_H = [1 / 60, 1 / 12, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168, 336, 720, 2160, 8760];
const HOUR_MS = 3600000;

const run = JSON.parse(byId("data").textContent);

function timeTicks([start, end], count) {
  const step = HOUR_MS * (STEPS_H.find((hours) => hours * HOUR_MS * count >= end - start) ?? STEPS_H.at(-1));
  const first = Math.ceil(start / step);
  return Array.from({ length: Math.floor(end / step) - first + 1 }, (_, index) => {
    const time = new Date((first + index) * step);
    const midnight = time % (24 * HOUR_MS) === 0;
    return [Number(time), midnight ? time.toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" }) : time.toISOString().slice(11, 16)];
  });
}

function drawTrend() {
  const { feeder } = view;
  const times = run.trend.time.map(Date.parse);
  const [lowest, highest] = extent([...run.trend.lowest_v, ...run.trend.highest_v].filter(known));
  const [width, across] = [byId("trend").clientWidth, extent([...times, Date.parse(run.trend.end)])];
  const up = padded(extent([lowest, highest, feeder.min_voltage_v, feeder.max_voltage_v].filter(Number.isFinite)), 0.5);
  const title = Number.isFinite(lowest) ? `${lowest.toFixed(1)} to ${volts(highest)}` : "No voltage is known";
  const frame = { width, height: 260, title, description: title, across, up, acrossTicks: timeTicks(across, width / 90), acrossName: "UTC" };
  const marks = (scales) => {
    const { x, y, top, bottom } = scales;
    // Each point starts a stroke of its own after a gap, so that the gap shows.
    const stroke = (values) => (value, index) => {
      const before = known(values[index - 1]) ? index - 1 : index;
      return known(value) ? pathOf([[x(times[before]), y(values[before])], [x(times[index]), y(value)]]) : "";
    };
    const curve = (kind, values) => svg("path", { class: kind, d: values.map(stroke(values)).join("") });
    const moment = x(Date.parse(view.state.time));
    return [limitLines(feeder, scales), curve("curve high", run.trend.highest_v), curve("curve", run.trend.lowest_v), segment("guide", moment, top, moment, bottom)];
  };
  fill(byId("trend"), chart(frame, marks));
}

function showMoment() {
  view.state = run.moments[chosen("moments")].state;
  fill(byId("time"), `at ${when(view.state.time)}`);
  drawState();
  drawTrend();
}

view.feeder = run.feeder;
fill(byId("pulse"), "Report");
choices("moments", run.moments.map((moment, index) => [index, moment.name]), showMoment);
setUp({ resized: drawTrend });
drawFeeder();
showMoment();
