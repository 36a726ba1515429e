// The picture that the live page and the report share.

import { drawDetail } from "./detail.js";
import { byId, choices, fill } from "./dom.js";
import { drawEnvelopes } from "./envelopes.js";
import { drawAgents, drawAlerts } from "./health.js";
import { drawImpedances, drawSettling, offerPaths } from "./impedances.js";
import { drawMap, setUpMap } from "./map.js";
import { drawProfile } from "./profile.js";
import { drawSummary } from "./summary.js";

export const view = {
  feeder: null, // as /api/v1/feeder gives it
  state: null, // as /api/v1/state gives it
  stale: false,
  lost: false, // whether the agents' health is out of reach
  whatif: null, // {connections}, while an answer is shown
  picked: null, // the Set of houses that a what-if adds to, unless it adds to all
  selected: null, // a meter's id
};

/** The parts that a what-if or a selection changes. */
export function drawVoltages() {
  document.body.classList.toggle("supposing", view.whatif !== null);
  drawMap(view);
  drawDetail(view);
  drawProfile(view);
}

export function drawHealth() {
  drawSummary(view);
  drawAlerts(view);
  drawAgents(view);
}

export function drawState() {
  drawHealth();
  drawVoltages();
  drawEnvelopes(view);
}

export function drawFeeder() {
  document.querySelector("main").hidden = false;
  document.title = `${view.feeder.name} – feederlens`;
  fill(byId("name"), view.feeder.name);
  offerPaths(view.feeder);
  drawImpedances(view);
  drawSettling(view);
}

/** `pick` is told of a house that was picked on the drawing, and `resized` of a new width. */
export function setUp({ pick = () => {}, resized = () => {} }) {
  setUpMap(view, drawVoltages, pick);
  choices("impedance-of", [["paths", "To each house"], ["lines", "Each line"]], () => drawImpedances(view));
  byId("close-up").onchange = () => drawProfile(view);
  byId("settled").onchange = () => drawSettling(view);
  let width = 0;
  const redraw = () => {
    if (!view.state || width === document.body.clientWidth) return;
    width = document.body.clientWidth;
    drawVoltages();
    drawSettling(view);
    resized();
  };
  new ResizeObserver(() => requestAnimationFrame(redraw)).observe(document.body);
}
