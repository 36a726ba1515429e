// All that is known of the selected house.

import { byId, fill, hint, html, table } from "./dom.js";
import { NONE, interval, kilowatts, known, sentence, volts } from "./words.js";

export function drawDetail({ feeder, state, whatif, selected }) {
  const meter = feeder.meters.find((each) => each.id === selected);
  if (!meter) {
    const cut = feeder.meters.filter((each) => each.bus === null).map((each) => each.id);
    const notDrawn = cut.length > 0 && hint(`Cut off from the head, and not drawn: ${cut.join(", ")}.`);
    fill(byId("detail"), hint("Select a house, by click or with the arrow keys, to see its figures."), notDrawn);
    return;
  }
  const rows = state.connections.map((each, index) => ({ ...each, supposed: whatif?.connections[index] })).filter((each) => each.meter === selected);
  // The one that the drawing goes by is bold.
  const figure = (value, isShown) => html(isShown ? "b" : "span", {}, volts(value));
  const columns = [
    ["Phase", null, (row) => row.phase],
    whatif && ["What-if", "number", (row) => figure(row.supposed?.voltage_v, true)],
    ["Model", "number", (row) => figure(row.model_voltage_v, !whatif && row.basis !== "reading")],
    ["Read", "number", (row) => figure(row.read_voltage_v, !whatif && row.basis === "reading")],
    ["Interval", "number", (row) => (known(row.min_voltage_v) ? `${interval(row.min_voltage_v, row.max_voltage_v)} V` : NONE)],
    ["Drawing", "number", (row) => kilowatts(row.active_power_w)],
  ];
  const distance = feeder.buses[meter.bus]?.distance_m;
  fill(
    byId("detail"),
    html("p", {}, html("b", {}, html("bdi", {}, meter.id)), known(distance) && html("small", {}, ` ${Math.round(distance)} m from the head`)),
    table(columns.filter(Boolean), rows),
    [...new Set(rows.map((row) => row.status).filter(Boolean))].map((status) => hint(sentence(status))),
  );
}
