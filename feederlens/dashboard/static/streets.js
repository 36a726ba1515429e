// The feeder as a tidy tree of streets, in units of the spacing between houses.
// The busiest way runs straight on, with houses on both sides, and each side branch gets a row of its own.

const STUB = 0.72; // from a cable to its houses
const FORK = 0.26; // from a cable to where a shared service splits
const MOST_ON_A_FORK = 3;

/** The buses, each with those `below` it, its own `meters`, and how many it has `served` in all. */
export function branches(feeder) {
  const buses = feeder.buses.map(() => ({ below: [], meters: [], served: 0 }));
  for (const meter of feeder.meters) if (meter.bus !== null) buses[meter.bus].meters.push(meter.id);
  for (let index = buses.length - 1; index >= 0; index--) {
    const [bus, parent] = [buses[index], buses[feeder.buses[index].parent]];
    bus.served += bus.meters.length;
    if (parent) {
      parent.served += bus.served;
      parent.below.unshift(bus);
    }
  }
  return buses;
}

/** Of a wire in pixels, by the share of all meters that it serves. */
export const thickness = (served, all) => (served > 1 ? 1.2 + 3.3 * Math.sqrt(served / all) : 1.2);

const allMeters = (bus) => [...bus.meters, ...bus.below.flatMap(allMeters)];

const isService = (bus) => !bus.below.length || bus.served <= MOST_ON_A_FORK;

/** One row from its own start. Its branches go to the given `sides`; the next waits for one up to `short` long. */
function street(first, sides, short) {
  const [forks, turnings] = [[], []];
  const free = { [-1]: 0.9, 1: 0.9 }; // where each side has room for a house
  const clear = { [-1]: 0, 1: 0 }; // and for a branch
  let x = 0.2;
  for (let bus = first; bus; ) {
    for (const ids of [...bus.meters.map((id) => [id]), ...bus.below.filter(isService).map(allMeters)]) {
      const [side, half] = [free[-1] <= free[1] ? -1 : 1, (ids.length - 1) / 2];
      x = Math.max(x + 0.2, free[side] + half);
      forks.push({ ids, x, side });
      free[side] = x + half + 1;
    }
    const [onward, ...others] = bus.below.filter((each) => !isService(each)).sort((a, b) => b.served - a.served);
    for (const other of others) {
      const next = (side) => Math.max(x + 0.2, free[side] - 0.3, clear[side]);
      const side = sides.reduce((best, each) => (clear[each] < clear[best] ? each : best));
      const branch = street(other, [side], short);
      x = next(side);
      turnings.push({ branch, x, side });
      free[side] = x + 0.7;
      clear[side] = x + (branch.length <= short ? branch.length + 0.7 : 0.1);
    }
    bus = onward;
  }
  const own = Math.max(x, free[-1] - 1, free[1] - 1);
  return { forks, turnings, end: x, own, served: first.served, length: Math.max(own, ...turnings.map((each) => each.x + each.branch.length)) };
}

/** {wires, houses, length, top, bottom}, with the head at [0, 0] and rows `pitch` apart. */
export function streets(root, short, pitch) {
  const [wires, houses, rows] = [[], [], []];
  const lay = (row, start, from, y) => {
    rows.push({ start, end: start + row.own, y });
    wires.push({ points: [[start, from], [start, y], [start + row.end, y]], width: thickness(row.served, root.served) });
    for (const { ids, x, side } of row.forks) {
      ids.forEach((id, turn) => {
        const at = [start + x + turn - (ids.length - 1) / 2, y + side * STUB];
        wires.push({ points: [[start + x, y], [start + x, y + side * FORK], [at[0], y + side * FORK], at], width: 1.2 });
        houses.push({ id, at, side });
      });
    }
    // The furthest first, so that none cross.
    for (const { branch, x, side } of [...row.turnings].reverse()) {
      const beside = rows.filter((other) => other.start < start + x + branch.own + 0.6 && other.end > start + x - 0.6);
      lay(branch, start + x, y, side * (Math.max(...beside.map((other) => side * other.y)) + pitch));
    }
  };
  const trunk = street(root, [1, -1], short);
  lay(trunk, 0, 0, 0);
  const heights = rows.map((row) => row.y);
  return { wires, houses, length: Math.max(trunk.length, 1), top: Math.min(...heights) - STUB, bottom: Math.max(...heights) + STUB };
}
