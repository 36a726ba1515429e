// The feeder as a map or a tree, with each house marked by its voltage.

import { byId, choices, chosen, fill, html, svg } from "./dom.js";
import { callout, headLabel, nameLabel } from "./labels.js";
import { hasMap, isSmall, mapLayout, treeLayout } from "./layout.js";
import { colour, margin, standing, survey } from "./limits.js";
import { KEY_CENTRE, key, mark, pathOf, square } from "./marks.js";
import { known, limit, volts } from "./words.js";

const MOST_ZOOM = 8;
const NARROW = 430; // px, as on a phone
const STEPS = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1, Home: -Infinity, End: Infinity };

let zoom = 1;
let order = []; // the meters as drawn

/** `pick` is told of a house that was clicked, or entered by keyboard. */
export function setUpMap(view, draw, pick) {
  const map = byId("map");
  const zoomBy = (factor) => () => {
    const middle = [map.scrollLeft + map.clientWidth / 2, map.scrollTop + map.clientHeight / 2];
    zoom *= factor;
    draw();
    map.scrollTo(factor * middle[0] - map.clientWidth / 2, factor * middle[1] - map.clientHeight / 2);
  };
  byId("zoom-in").onclick = zoomBy(2);
  byId("zoom-out").onclick = zoomBy(0.5);
  choices("shape", [["map", "Map"], ["tree", "Tree"]], draw);
  choices("phase", [["", "Worst phase"], ["a", "a"], ["b", "b"], ["c", "c"]], draw);
  // Not "click": a new tick may redraw the house between the press and the release.
  map.onpointerup = (event) => {
    const house = event.button === 0 && event.target.closest(".house");
    if (!house) return;
    view.selected = order[house.dataset.index];
    pick(view.selected);
    draw();
  };
  map.onkeydown = (event) => {
    if (event.key in STEPS) {
      view.selected = order[Math.min(Math.max(order.indexOf(view.selected) + STEPS[event.key], 0), order.length - 1)];
    } else if (event.key === "Escape") view.selected = null;
    else if ((event.key === "Enter" || event.key === " ") && view.selected !== null) pick(view.selected);
    else return;
    event.preventDefault();
    draw();
    map.querySelector(".ring")?.scrollIntoView({ block: "nearest", inline: "nearest" });
  };
}

/** Each meter's connection nearest a limit. One with no voltage counts before any that is inside. */
function worst(feeder, connections) {
  const room = (each) => (known(each.voltage_v) ? margin(feeder, each.voltage_v) : 0);
  return new Map([...connections].sort((a, b) => room(b) - room(a)).map((each) => [each.meter, each]));
}

export function drawMap({ feeder, state, whatif, picked, selected }) {
  const map = byId("map");
  byId("shape").hidden = !hasMap(feeder);
  byId("zoom-out").disabled = zoom <= 1;
  byId("zoom-in").disabled = zoom >= MOST_ZOOM;
  const room = { width: map.offsetWidth - 2, height: map.offsetWidth < NARROW ? 620 : 440 };
  const layout = (hasMap(feeder) && chosen("shape") === "map" ? mapLayout : treeLayout)(feeder, room, zoom);
  const onPhase = (whatif?.connections ?? state.connections).filter((each) => ["", each.phase].includes(chosen("phase")));
  const shown = worst(feeder, onPhase);
  const houses = layout.houses.filter((house) => shown.has(house.id));
  const { radius } = layout;
  order = houses.map((house) => house.id);

  const figure = ({ id, at }, index) => {
    const { voltage_v: voltage, phase, basis } = shown.get(id);
    const stands = standing(feeder, voltage);
    const said = `${id}, phase ${phase}: ${known(voltage) ? `${volts(voltage)}, ${stands} the limits` : "no voltage"}`;
    return svg(
      "g",
      { class: "house", id: `house-${index}`, "data-index": index, role: "option", "aria-selected": String(id === selected) },
      svg("title", {}, said),
      svg("circle", { class: "reach", cx: at[0], cy: at[1], r: radius + 3 }),
      mark(stands, at, radius, basis === "estimate" ? "mark silent" : "mark", known(voltage) && colour(feeder, voltage)),
      picked?.has(id) && square("added", at, radius + 4),
      id === selected && svg("circle", { class: "ring", cx: at[0], cy: at[1], r: radius + 6 }),
    );
  };
  const { lowest, highest } = survey(feeder, [...shown.values()]);
  const taken = [layout.head, [layout.head[0], layout.head[1] - 16], ...houses.map((house) => house.at)];
  const labelled = (house) => {
    const value = volts(shown.get(house.id).voltage_v);
    if (isSmall(feeder)) return nameLabel(layout, house, value);
    return [lowest?.meter, highest?.meter].includes(house.id) && callout(layout, house, value, taken);
  };
  fill(
    map,
    svg(
      "svg",
      { width: Math.floor(layout.width), height: Math.floor(layout.height), role: "presentation" },
      layout.wires.map((wire) => svg("path", { class: "wire", d: pathOf(wire.points), "stroke-width": wire.width })),
      square("head", layout.head, 8),
      houses.map(figure),
      svg("g", { class: "labels", "aria-hidden": "true" }, headLabel(layout), houses.map(labelled)),
    ),
  );
  if (order.includes(selected)) map.setAttribute("aria-activedescendant", `house-${order.indexOf(selected)}`);
  else map.removeAttribute("aria-activedescendant");
  drawScale(feeder, picked);
}

function drawScale(feeder, picked) {
  const [low, high, steps] = [feeder.min_voltage_v, feeder.max_voltage_v, 30];
  const swatch = (_, step) => svg("rect", { x: 4 * step, width: 4.5, height: 10, fill: colour(feeder, low + ((high - low) * step) / (steps - 1)) });
  fill(
    byId("scale"),
    html("span", {}, limit(low), svg("svg", { width: 4 * steps, height: 10, "aria-hidden": "true" }, Array.from({ length: steps }, swatch)), limit(high)),
    key(mark("above", KEY_CENTRE, 5, "mark", colour(feeder, high)), "too high"),
    key(mark("below", KEY_CENTRE, 5, "mark", colour(feeder, low)), "too low"),
    key(mark("inside", KEY_CENTRE, 6, "mark silent", "none"), "not read: estimated"),
    key(mark("unknown", KEY_CENTRE, 6), "not known"),
    picked && key(square("added", KEY_CENTRE, 7), "added here"),
  );
}
