// Elements. Text only ever becomes a text node, so a name from a user's file cannot become markup.

export const byId = (id) => document.getElementById(id);

const shown = (children) => children.flat(Infinity).filter((child) => child !== null && child !== undefined && child !== false);

function made(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...shown(children));
  return element;
}

export const html = (tag, attributes = {}, ...children) => made(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  made(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves alone what has not changed, so that selected text stays selected and a screen reader stays quiet. */
export function fill(element, ...children) {
  const next = made(element.cloneNode(), {}, children);
  if (!next.isEqualNode(element)) element.replaceChildren(...next.childNodes);
}

const SIGNS = { good: "✓", warn: "!", bad: "✕", plain: "–" };

/** A tone has a sign as well as a colour. */
export const sign = (tone) => html("span", { class: "sign", "aria-hidden": "true" }, `${SIGNS[tone]} `);

export const tag = (tone, text) => html("span", { class: `tag ${tone}` }, sign(tone), text);

export const hint = (...text) => html("p", { class: "hint" }, text);

/** `columns` are [heading, class, the cell of a row]. */
export function table(columns, rows) {
  const headings = columns.map(([heading, kind]) => html("th", { class: kind, scope: "col" }, heading));
  const cells = (row) => columns.map(([, kind, cell]) => html("td", { class: kind }, cell(row)));
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, headings)),
    html("tbody", {}, rows.map((row) => html("tr", {}, cells(row)))),
  );
}

/** Fills a fieldset with a radio button for each [value, label], the first of them checked. */
export function choices(id, options, changed) {
  const button = ([value, label], index) =>
    html("label", {}, html("input", { type: "radio", name: id, value, checked: index === 0 }), label);
  byId(id).replaceChildren(...options.map(button));
  byId(id).onchange = changed;
}

export const chosen = (id) => byId(id).querySelector(":checked")?.value;
