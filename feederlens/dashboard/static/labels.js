// Text on the drawing of the feeder.

import { svg } from "./dom.js";
import { segment } from "./marks.js";

const NAME_LENGTH = 10;
const HALF = [27, 9]; // px, of a voltage's label
const DIRECTIONS = [-90, 90, 0, 180, -45, -135, 45, 135].map((degrees) => (degrees * Math.PI) / 180);

const text = (kind, x, y, words) => svg("text", { class: `halo ${kind}`, x, y, "text-anchor": "middle" }, words);

function shortened(name) {
  const letters = [...name];
  return letters.length > NAME_LENGTH ? `${letters.slice(0, 4).join("")}…${letters.slice(-5).join("")}` : name;
}

export const headLabel = ({ head: [x, y] }) => text("", x, y - 14, "Head");

/** A house's name and value, on the side away from its cable. */
export function nameLabel({ radius }, { id, at: [x, y], side }, value) {
  const top = side < 0 ? y - radius - 24 : y + radius + 19;
  return [text("", x, top, shortened(id)), text("strong", x, top + 14, value)];
}

/** A value at the nearest place that hides nothing in `taken`, with a line to its house. It takes that place. */
export function callout(layout, { at: [x, y] }, value, taken) {
  const places = [18, 30, 44, 60, 80].flatMap((reach) =>
    DIRECTIONS.map((angle) => [x + (layout.radius + reach + HALF[0] / 2) * Math.cos(angle), y + (layout.radius + reach) * Math.sin(angle)]),
  );
  const inside = ([a, b]) => a > HALF[0] && a < layout.width - HALF[0] && b > HALF[1] && b < layout.height - HALF[1];
  const free = ([a, b]) => taken.every(([c, d]) => Math.abs(a - c) > HALF[0] + layout.radius || Math.abs(b - d) > HALF[1] + layout.radius);
  const place = places.find((each) => inside(each) && free(each));
  if (!place) return null;
  const [a, b] = place;
  taken.push([a - HALF[0], b], place, [a + HALF[0], b]);
  const share = Math.min(HALF[0] / Math.abs(a - x), HALF[1] / Math.abs(b - y));
  return [segment("leader", x, y, a + share * (x - a), b + share * (y - b)), svg("circle", { class: "head", cx: x, cy: y, r: 1.6 }), text("strong", a, b + 4, value)];
}
