// The what-if panel: its form, the question to the head, and the answer in words.

import { request } from "./client.js";
import { byId, choices, chosen, fill, hint, html, sign } from "./dom.js";
import { survey } from "./limits.js";
import { drawVoltages, view } from "./page.js";
import { breaches, tile, toneOf } from "./summary.js";
import { band, counted, interval, known, place, sentence, volts, when } from "./words.js";

const KINDS = { solar: { direction: -1, usualKw: 5 }, charger: { direction: 1, usualKw: 7 } };
const INVITATION = "Add solar or a charger to some houses or to all, on top of what they draw now, and see the voltages that would follow.";

const picked = new Set();
let busy = false;
let again = false; // a new tick or model came while a question was under way

export function setUpWhatIf() {
  const [size, slider] = [byId("size"), byId("slider")];
  choices("kind", [["", "Nothing"], ["solar", "Solar"], ["charger", "A charger"]], () => {
    size.value = slider.value = KINDS[chosen("kind")]?.usualKw ?? 0;
    ask();
  });
  choices("where", [["all", "At every house"], ["some", "At some"]], ask);
  const follow = (source, other) => () => {
    other.value = source.value;
    ask();
  };
  size.oninput = follow(size, slider);
  slider.oninput = follow(slider, size);
  byId("houses").onchange = (event) => pick(event.target.value);
  byId("find").oninput = () => {
    const wanted = byId("find").value.trim().toLowerCase();
    for (const label of byId("houses").children) label.hidden = !label.textContent.toLowerCase().includes(wanted);
  };
}

export function offerHouses() {
  const ids = view.feeder.meters.filter((meter) => meter.bus !== null).map((meter) => meter.id);
  const boxes = [...byId("houses").querySelectorAll("input")];
  if (JSON.stringify(ids) === JSON.stringify(boxes.map((box) => box.value))) return;
  picked.clear();
  byId("houses").replaceChildren(...ids.map((id) => html("label", { class: "check" }, html("input", { type: "checkbox", value: id }), html("bdi", {}, id))));
}

export function pick(id) {
  if (!view.picked) return;
  if (!picked.delete(id)) picked.add(id);
  for (const box of byId("houses").querySelectorAll("input")) box.checked = picked.has(box.value);
  ask();
}

/** The request that the form stands for, or a text that says why there is none. */
function question() {
  const kind = KINDS[chosen("kind")];
  const size = byId("size");
  if (!kind) return INVITATION;
  if (size.value === "" || !size.validity.valid) return `Give a size from 0 to ${size.max} kW.`;
  if (view.picked && !picked.size) return "Tick the houses in the list, or pick them on the drawing.";
  return { error_bars: true, add: [{ active_power_w: kind.direction * 1000 * size.valueAsNumber, ...(view.picked && { meters: [...picked] }) }] };
}

function show(connections, ...content) {
  fill(byId("answer"), content);
  if (!connections && !view.whatif && !view.picked && !byId("map").querySelector(".added")) return;
  view.whatif = connections && { connections };
  drawVoltages();
}

const verdict = (tone, text) => html("p", { class: `verdict ${tone}`, role: "status" }, sign(tone), text);

/** One question is under way at a time, and an answer is shown only if the form still asks it. */
export async function ask() {
  if (!view.state) return;
  byId("addition").hidden = !chosen("kind");
  view.picked = chosen("kind") && chosen("where") === "some" ? picked : null;
  byId("choice").hidden = !view.picked;
  const asked = question();
  if (typeof asked === "string") return show(null, hint(asked));
  again = busy;
  if (busy) return;
  busy = true;
  const answer = await request("whatif", asked).catch(() => ({ errors: ["the head did not answer"] }));
  busy = false;
  if (!view.state || JSON.stringify(asked) !== JSON.stringify(question())) return ask();
  if (answer.errors) show(null, verdict("warn", `No answer: ${answer.errors[0].replace(/\.?$/, ".")}`));
  else showAnswer(answer, asked.add[0]);
  if (again) ask();
}

function showAnswer(answer, { active_power_w: watts, meters }) {
  const { feeder, state } = view;
  const cell = (name, index) => answer[name]?.[0][index] ?? null;
  const columns = ["voltage_v", "min_voltage_v", "max_voltage_v", "status"];
  const connections = answer.connections.map((each, index) => ({ ...each, index, ...Object.fromEntries(columns.map((name) => [name, cell(name, index)])) }));
  const found = survey(feeder, connections);
  const statuses = [...new Set(connections.map((each) => each.status).filter(Boolean))].map(sentence);
  if (!found.highest) return show(connections, verdict("bad", statuses.join(" ")));

  const extreme = (name, each) => {
    const now = answer.time[0] === state.time ? state.connections[each.index]?.model_voltage_v : null;
    const wide = known(each.min_voltage_v) && each.max_voltage_v > each.min_voltage_v;
    const note = [place(each), known(now) && `; now ${volts(now)}`, wide && html("br"), wide && `95 % interval ${interval(each.min_voltage_v, each.max_voltage_v)} V`];
    return tile(name, volts(each.voltage_v), note, toneOf(feeder, each));
  };
  const [tone, text] = breaches(feeder, found)
    ? ["bad", `That would put ${breaches(feeder, found)}.`]
    : found.unsure
      ? ["warn", `Too close to call: at ${counted(found.unsure, "house")} the model's error bar crosses a limit.`]
      : [answer.notes?.length ? "warn" : "good", `Every voltage would stay within ${band(feeder)}${answer.notes?.length ? ", if the model is right" : ""}.`];
  show(
    connections,
    verdict(tone, text),
    extreme("Highest", found.highest),
    extreme("Lowest", found.lowest),
    hint(`With ${Math.abs(watts) / 1000} kW at ${meters ? counted(meters.length, "house") : "every house"}, on the loads of ${when(answer.time[0])} alone. Cable and transformer ratings are not checked.`),
    [...statuses, ...(answer.notes ?? [])].map((note) => hint(note)),
  );
}
