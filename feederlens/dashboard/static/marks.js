// The marks that stand for a voltage. Their shape says all that matters without their colour.

import { html, svg } from "./dom.js";

export const pathOf = (points) => `M${points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join("L")}`;

export const segment = (kind, x1, y1, x2, y2) => svg("line", { class: kind, x1, y1, x2, y2 });

/** A disc inside the limits, a triangle that points the way out of them, or a cross for no voltage. */
export function mark(standing, [x, y], radius, kind, fill = null) {
  if (standing === "inside") return svg("circle", { class: kind, cx: x, cy: y, r: radius, fill });
  if (standing === "unknown") {
    const arm = 0.7 * radius;
    return svg("path", { class: "mark unknown", d: pathOf([[x - arm, y - arm], [x + arm, y + arm]]) + pathOf([[x - arm, y + arm], [x + arm, y - arm]]) });
  }
  const [tip, side] = [(standing === "above" ? -1.4 : 1.4) * radius, 1.25 * radius];
  const corners = [[x, y + tip], [x + side, y - 0.6 * tip], [x - side, y - 0.6 * tip]];
  return svg("path", { class: `${kind} outside ${standing}`, d: `${pathOf(corners)}Z`, fill });
}

export const diamond = ([x, y], radius) =>
  svg("path", { class: "supposed", d: `${pathOf([[x, y - radius], [x + radius, y], [x, y + radius], [x - radius, y]])}Z` });

export const square = (kind, [x, y], half) => svg("rect", { class: kind, x: x - half, y: y - half, width: 2 * half, height: 2 * half, rx: half / 4 });

export const KEY_CENTRE = [9, 9];

/** An entry of a legend, with a figure drawn around KEY_CENTRE. */
export const key = (figure, text) => html("span", {}, svg("svg", { width: 18, height: 18, "aria-hidden": "true" }, figure), text);
