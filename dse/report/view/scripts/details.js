// A design's details: which point the mouse or a key means, and what is told about it.

const CAVEATS = { imprecise: " (imprecise)", pruned: " (pruned, so rough)" }; // by a loss's status
const REACH_PX = 20;
const GAP_PX = 14; // between a design and its tooltip
const EDGE_PX = 4; // between that and the window's edge

/** Return the point with the least distance, if that is within `limit`. Of equals, it is the one drawn last. */
function nearest(points, distanceOf, limit = Infinity) {
  let found;
  for (const point of points) {
    const distance = distanceOf(point);
    if (distance <= limit) [found, limit] = [point, distance];
  }
  return found;
}

const isSameDesign = (a, b) => a.curve.key === b.curve.key && a.x === b.x && a.y === b.y;

/** Return the next point of its curve by loss (`across` is ±1), or the nearest one on the next curve (`up` is ±1). */
function neighbour(points, from, across, up) {
  const keys = [...new Set(points.map((point) => point.curve.key))];
  const own = points.filter((point) => point.curve.key === keys[keys.indexOf(from.curve.key) + up]);
  if (up) return nearest(own, (point) => Math.abs(point.x - from.x));
  const order = (a, b) => across * (a.x - b.x || a.y - b.y);
  return own.filter((point) => order(point, from) > 0).reverse().sort(order)[0];
}

/** A line breaks only between two knobs. */
const knobsText = (knobs, index) => knobs.map(([name, values]) => `${name}\u00a0=\u00a0${values[index]}`).join(", ");

function designDetails({ curve, designs, index, kind }, namesRuns) {
  const line = (kind, name, value) => element("div", { class: `line ${kind}` }, element("span", {}, name), element("span", {}, value));
  const [loss, interval, status] = [designs.loss_db[index], designs.loss_ci_db[index], designs.status[index]];
  const energy = designs.energy_pj_per_bit?.[index]; // the events of earlier releases have none
  const measured = `${fixed(loss, 3)} ± ${interval === null ? "inf" : fixed(interval, 3)} dB${CAVEATS[status] ?? ""}`;
  return [
    element("div", { class: "quiet" }, [namesRuns && curve.run.name, `U = ${curve.users}`, kind].filter(Boolean).join(" · ")),
    element("strong", {}, knobsText(designs.knobs, index)),
    line("", curve.run.loss_name, status === "estimate" ? `${fixed(loss, 2)} dB (estimate)` : measured),
    line("", "Power", `${amount(designs.power_w[index])} W`),
    designs.parts_w.map(([name, values]) => line("part", name, `${amount(values[index])} W`)),
    Number.isFinite(energy) && line("", "Energy per bit", `${amount(energy)} pJ`),
  ];
}

/** The tooltip, and a mark on the design that it describes. */
class Details {
  constructor(plot) {
    this.plot = plot;
    this.tooltip = element("div", { id: "tooltip", role: "status", hidden: true });
    this.mark = element("div", { id: "mark", hidden: true });
    // A row gets the focus first, and is scrolled into the window afterwards.
    for (const name of ["scroll", "resize"]) addEventListener(name, () => this.shown && this.place(), { capture: true });
  }

  hide() {
    this.shown = null;
    this.tooltip.hidden = this.mark.hidden = true;
  }

  /** `pixel` is the design's within the plot, or null if it is out of view. `row` is the table's that asks, if any. */
  show(content, pixel, row) {
    this.shown = { pixel: pixel ?? { x: MARGIN.l, y: 0 }, row };
    fill(this.tooltip, content);
    this.mark.hidden = !pixel;
    if (pixel) Object.assign(this.mark.style, { left: `${pixel.x}px`, top: `${pixel.y}px` });
    this.place();
  }

  /** Keep the whole tooltip in the window and off its row, for as long as that row or the plot is in the window. */
  place() {
    const { pixel, row } = this.shown;
    const { clientWidth, clientHeight } = document.documentElement;
    const asking = (row ?? this.plot).getBoundingClientRect();
    this.tooltip.hidden = asking.bottom < 0 || asking.top > clientHeight;
    const { width, height } = this.tooltip.getBoundingClientRect();
    const wanted = besidePixel(pixel, this.plot.getBoundingClientRect(), width, height);
    const left = clamped(wanted.left, EDGE_PX, clientWidth - width - EDGE_PX);
    const inWindow = (top) => clamped(top, EDGE_PX, clientHeight - height - EDGE_PX);
    let top = inWindow(wanted.top);
    const coversRow = row && left + width > asking.left && top < asking.bottom && top + height > asking.top;
    if (coversRow) top = inWindow(asking.top > clientHeight - asking.bottom ? asking.top - height : asking.bottom);
    Object.assign(this.tooltip.style, { left: `${left}px`, top: `${top}px` });
  }
}

/** Return where in the window a box goes beside a pixel of the plot. Above and to the right, a front leaves room. */
function besidePixel({ x, y }, plot, width, height) {
  const fitsRight = x + GAP_PX + width < plot.width;
  const above = y - GAP_PX - height;
  const left = fitsRight ? x + GAP_PX : x - GAP_PX - width;
  const top = fitsRight || above > 0 ? Math.max(0, above) : y + GAP_PX;
  return { left: plot.left + left, top: plot.top + top };
}
