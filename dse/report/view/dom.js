// Builds elements. Strings only ever become text nodes, so nothing that a run holds is read as HTML.

function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return node;
}

function table(header, rows) {
  const head = element("thead", {}, element("tr", {}, header.map((text) => element("th", {}, text))));
  return element("div", { class: "scrolls" }, element("table", {}, head, element("tbody", {}, rows)));
}

const cell = (kind, ...children) => element("td", { class: kind }, ...children);

function checkbox(key, checked, change, ...label) {
  const input = element("input", { type: "checkbox", "data-key": key, checked, change: () => change(input.checked) });
  return element("label", { class: "switch" }, input, ...label);
}

/** A short piece of a curve, for legends. */
function swatch(colour, dash = "solid") {
  const [svg, line] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", "0 0 30 8");
  line.setAttribute("d", "M0 4h30");
  Object.assign(line.style, { stroke: colour, strokeWidth: 3, strokeDasharray: dash === "solid" ? "none" : dash });
  return fill(svg, line);
}
