// Where things go in a drawing of the feeder, in pixels: {width, height, radius, head, wires, houses}.

import { branches, streets, thickness } from "./streets.js";

const FEW = 8; // meters, up to which each has room for its name
const SHORT = [Infinity, 16, 12, 9, 6, 4, 0]; // each gives a tree of another shape, from long to wide
const LEAST_SPACING = 13; // px; a drawing that needs less scrolls instead

export const isSmall = (feeder) => feeder.meters.length <= FEW;

export const hasMap = (feeder) => feeder.buses.length > 1 && feeder.buses.every((bus) => bus.route.length);

function placed(wires, houses, head, move) {
  return {
    head: move(head),
    wires: wires.map((wire) => ({ ...wire, points: wire.points.map(move) })),
    houses: houses.map((house) => ({ ...house, at: move(house.at) })),
  };
}

/** The shape of tree that fills the room best. On a phone that is often one that runs downwards. */
export function treeLayout(feeder, room, zoom) {
  const [root, small] = [branches(feeder)[0], isSmall(feeder)];
  const pad = small ? 52 : 28;
  const [wide, high] = [room.width - 2 * pad, room.height - 2 * pad];
  const options = SHORT.map((short) => streets(root, short, small ? 3.5 : 2.45)).flatMap((tree) => {
    const depth = tree.bottom - tree.top;
    const lying = { tree, depth, upright: false, along: wide / tree.length, across: high / depth };
    return small || room.width > room.height ? [lying] : [lying, { tree, depth, upright: true, along: high / tree.length, across: wide / depth }];
  });
  const spacing = (option) => Math.min(option.along, option.across, 44);
  const best = options.reduce((one, other) => (spacing(other) > spacing(one) ? other : one));
  const { tree, upright } = best;
  const unit = small ? Math.min(Math.max(best.along, 46), 70) : Math.max(spacing(best), LEAST_SPACING);
  const stretched = (fits, most) => zoom * Math.min(Math.max(fits, unit), most * unit);
  const [along, across] = [stretched(small ? Math.max(best.along, 62) : best.along, small ? 2.6 : 2), stretched(best.across, small ? 1 : 1.3)];
  const turned = (pair) => (upright ? pair.reverse() : pair);
  const move = ([x, y]) => turned([pad + x * along, pad + (y - tree.top) * across]);
  const [width, height] = turned([tree.length * along + 2 * pad, best.depth * across + 2 * pad]);
  return { width, height, radius: Math.min(0.34 * zoom * unit, 13), ...placed(tree.wires, tree.houses, [0, 0], move) };
}

/** The median distance from a bus with meters to the nearest other, in the map's own unit. */
function usualGap(feeder) {
  const places = [...new Set(feeder.meters.map((meter) => meter.bus))].filter((bus) => bus !== null).map((bus) => feeder.buses[bus].route.at(-1));
  const gap = ([x, y]) => places.reduce((least, [a, b]) => Math.min(least, Math.hypot(a - x, b - y) || Infinity), Infinity);
  return places.map(gap).sort((a, b) => a - b)[Math.floor(places.length / 2)] ?? Infinity;
}

export function mapLayout(feeder, room, zoom) {
  const buses = branches(feeder);
  const end = (index) => feeder.buses[index].route.at(-1);
  const points = feeder.buses.flatMap((bus) => bus.route);
  const span = (axis) => points.reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]);
  const [[left, right], [bottom, top]] = [span(0), span(1)];
  const pad = isSmall(feeder) ? 52 : 26;
  const fits = Math.min((room.width - 2 * pad) / (right - left), (room.height - 2 * pad) / (top - bottom));
  const scale = zoom * (Number.isFinite(fits) ? fits : 1);
  const [width, height] = [(right - left) * scale + 2 * pad, (top - bottom) * scale + 2 * pad];
  const radius = Math.min(Math.max(0.42 * scale * usualGap(feeder), 4), 10);

  const wires = feeder.buses.slice(1).map((bus, index) => ({
    points: [end(bus.parent), ...bus.route],
    width: thickness(buses[index + 1].served, buses[0].served),
  }));
  // Meters that share a bus stand in a ring around it.
  const houses = buses.flatMap(({ meters }, index) =>
    meters.map((id, turn) => {
      const [[x, y], angle] = [end(index), (2 * Math.PI * turn) / meters.length];
      const out = meters.length > 1 ? radius / Math.sin(Math.PI / meters.length) / scale : 0;
      return { id, at: [x + out * Math.cos(angle), y + out * Math.sin(angle)], side: -1 };
    }),
  );
  return { width, height, radius, ...placed(wires, houses, end(0), ([x, y]) => [pad + (x - left) * scale, pad + (top - y) * scale]) };
}
