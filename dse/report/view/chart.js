// The plot. Plotly reads markup in its texts, so it gets numbers only, and legends and tooltips are our own elements.
//
// A curve is one load of one run: {run, load, main, search, colour, dash, symbol}. `main` are the designs that
// `pick` chooses from, and `search` are the search's where there is a grid too.

const MAX_DOTS = 4000; // more would make SVG slow, and WebGL is often missing on remote desktops

class Chart {
  constructor(frame) {
    this.plot = element("div", { id: "plot" });
    this.tooltip = element("div", { id: "tooltip", role: "tooltip", hidden: true });
    this.caption = element("p", { class: "quiet", id: "caption" });
    fill(frame, this.plot, this.tooltip, this.caption);
    this.zoom = null;
  }

  /** `scene` is {curves, budget, showGrid, showSearch, showDominated, namesRuns}. */
  draw(scene) {
    this.scene = scene;
    const { curves, budget } = scene;
    const ranges = this.zoom ?? homeRanges(curves, budget);
    const dots = scene.showDominated ? dominatedDots(curves, ranges) : { indices: [] };
    this.series = [
      ...dots.indices.map((indices, i) => dotSeries(curves[i], indices)),
      ...curves.flatMap((curve) => frontSeries(curve, scene)),
      ...curves.flatMap((curve) => choiceSeries(curve, budget)),
    ];
    const traces = this.series.map(({ trace }) => ({ type: "scatter", mode: "markers", hoverinfo: "none", ...trace }));
    const buttons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]];
    const config = { displaylogo: false, modeBarButtons: buttons, doubleClick: "autosize", showTips: false };
    Plotly.react(this.plot, traces, layout(ranges, budget), config);
    this.caption.textContent =
      "Bold rings mark the cheapest designs within the budget. Drag to zoom, double-click to return." +
      (dots.drawn < dots.inView ? ` ${count(dots.drawn)} dots stand for the ${count(dots.inView)} dominated designs in view: zoom in for the rest.` : "");
    if (!this.listening) this.listen();
  }

  listen() {
    this.listening = true;
    this.plot.on("plotly_hover", (event) => this.describe(event));
    this.plot.on("plotly_click", (event) => this.describe(event)); // a touch screen cannot hover
    this.plot.on("plotly_unhover", () => (this.tooltip.hidden = true));
    this.plot.on("plotly_relayout", (change) => {
      const keys = Object.keys(change).filter((key) => /^[xy]axis\./.test(key));
      if (!keys.length) return;
      const { xaxis, yaxis } = this.plot.layout;
      this.zoom = keys.some((key) => key.endsWith("autorange")) ? null : { x: [...xaxis.range], y: [...yaxis.range] };
      this.draw(this.scene);
    });
    new ResizeObserver(() => this.plot.offsetWidth && Plotly.Plots.resize(this.plot)).observe(this.plot);
  }

  describe({ points: [point] }) {
    const { curve, designs, indices, kind } = this.series[point.curveNumber];
    const where = [this.scene.namesRuns && curve.run.name, `U = ${curve.load.users}`, kind].filter(Boolean).join(" · ");
    fill(this.tooltip, element("div", { class: "quiet" }, where), designDetails(designs, indices[point.pointNumber], curve.run));
    this.tooltip.hidden = false;
    const [x, y, { offsetWidth: width, offsetHeight: height }] = [point.bbox.x1, point.bbox.y1, this.tooltip];
    const left = x + 12 + width < this.plot.offsetWidth ? x + 12 : x - 24 - width;
    const top = left > x || y - 16 - height > 0 ? y - 16 - height : y + 8; // above and to the right, a front leaves room
    Object.assign(this.tooltip.style, { left: `${Math.max(0, left)}px`, top: `${Math.max(20, top)}px` });
  }
}

const count = (number) => number.toLocaleString("en");

/** The front is sorted by rising power, so this is `cheapest_within`. */
const cheapestWithin = (designs, budget) => designs.front.find((choice) => choice.loss_db <= budget);

function designDetails(designs, index, run) {
  const watts = (value) => `${value && Math.abs(value) < 0.01 ? value.toPrecision(2) : value.toFixed(3)} W`;
  const line = (kind, name, value) => element("div", { class: `line ${kind}` }, element("span", {}, name), element("span", {}, value));
  const [loss, interval, status] = [designs.loss_db[index], designs.loss_ci_db[index], designs.status[index]];
  const measured = `${loss.toFixed(3)} ± ${interval?.toFixed(3) ?? "inf"} dB${status === "imprecise" ? " (imprecise)" : ""}`;
  return [
    element("strong", {}, designs.knobs.map(([name, values]) => `${name} = ${values[index]}`).join(", ")),
    line("", run.loss_name, status === "estimate" ? `${loss.toFixed(2)} dB (estimate)` : measured),
    line("", "Power", watts(designs.power_w[index])),
    designs.parts_w.map(([name, values]) => line("part", name, watts(values[index]))),
  ];
}

/** Show each front's best end and the budget, but not the long tails of high loss. */
function homeRanges(curves, budget) {
  const fronts = curves.map((curve) => curve.main.front).filter((front) => front.length);
  if (!fronts.length) return { x: [0, 3], y: [-1, 1] };
  const least = fronts.map((front) => front.at(-1).loss_db);
  const lowest = Math.min(...least);
  const left = Math.min(lowest > 1 ? lowest : Math.min(0, lowest), budget ?? Infinity);
  const right = Math.max(3, Math.max(...least) + 1, (budget ?? 0) + 0.3);
  const decades = fronts.flatMap((front) => front.filter((c) => c.loss_db <= right && c.power_w > 0).map((c) => Math.log10(c.power_w)));
  return { x: [left - 0.03 * (right - left), right], y: [Math.min(...decades) - 0.1, Math.max(...decades) + 0.12] };
}

function layout(ranges, budget) {
  const style = getComputedStyle(document.documentElement);
  const [text, rule, quiet] = ["--text", "--rule", "--quiet"].map((name) => style.getPropertyValue(name).trim());
  const axis = { gridcolor: rule, zerolinecolor: rule, linecolor: quiet, showline: true, autorange: false, automargin: true };
  const decades = ranges.y[1] - ranges.y[0];
  const budgetLine = { type: "line", x0: budget, x1: budget, yref: "paper", y0: 0, y1: 1, line: { color: quiet, width: 1.5, dash: "dot" } };
  return {
    font: { color: text, family: style.fontFamily, size: 13 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    modebar: { bgcolor: "rgba(0,0,0,0)", color: quiet, activecolor: text },
    margin: { l: 56, r: 12, t: 26, b: 44 },
    showlegend: false,
    hovermode: "closest",
    xaxis: { ...axis, type: "linear", range: [...ranges.x], title: { text: "SNR loss (dB)" } },
    yaxis: { ...axis, type: "log", range: [...ranges.y], title: { text: "Power (W)" }, tickformat: "~g", ...(decades > 0.8 && decades < 5 && { dtick: "D2" }) },
    shapes: budget === null ? [] : [budgetLine],
  };
}

function seriesOf(curve, designs, choices, kind, trace) {
  const points = { x: choices.map((choice) => choice.loss_db), y: choices.map((choice) => choice.power_w) };
  return { curve, designs, kind, indices: choices.map((choice) => choice.index), trace: { ...points, ...trace } };
}

function frontSeries(curve, { showGrid, showSearch }) {
  const { main, search, colour: color, dash, symbol } = curve;
  const series = [];
  if (curve.load.grid ? showGrid : showSearch) {
    const look = { mode: "lines+markers", line: { color, dash, width: 1.7, shape: "vh" }, marker: { color, symbol, size: 4.5 } };
    series.push(seriesOf(curve, main, main.front, curve.load.grid ? "grid's front" : "search's front", look));
  }
  if (search && showSearch) {
    const marker = { color, symbol: `${symbol}-open`, size: 8, opacity: 0.75, line: { width: 0.8 } };
    series.push(seriesOf(curve, search, search.front, "search's front", { marker }));
  }
  return series;
}

function choiceSeries(curve, budget) {
  const choice = budget !== null && cheapestWithin(curve.main, budget);
  if (!choice) return [];
  const marker = { color: curve.colour, symbol: "circle-open-dot", size: 17, line: { width: 2.5 } };
  const error_x = { type: "data", array: [choice.loss_ci_db ?? 0], color: curve.colour, thickness: 1.2, visible: choice.loss_ci_db > 0 };
  const kind = curve.load.provisional ? "cheapest so far" : "cheapest within the budget";
  return [seriesOf(curve, curve.main, [choice], kind, { name: "choice", marker, error_x })];
}

function dotSeries(curve, indices) {
  const { main: designs, colour: color, symbol } = curve;
  const [x, y] = [designs.loss_db, designs.power_w].map((column) => indices.map((index) => column[index]));
  return { curve, designs, indices, kind: "dominated", trace: { name: "dominated", x, y, marker: { color, symbol, size: 3.5, opacity: 0.4 } } };
}

/** Return each curve's dominated designs in view. If they are too many, one stands for each cell of a raster. */
function dominatedDots(curves, { x: [left, right], y: [bottom, top] }) {
  const across = (designs, index) => (designs.loss_db[index] - left) / (right - left);
  const up = (designs, index) => (Math.log10(designs.power_w[index]) - bottom) / (top - bottom);
  const inside = (share) => share >= 0 && share <= 1;
  const total = (lists) => lists.reduce((sum, list) => sum + list.length, 0);
  let indices = curves.map(({ main }) => {
    const front = new Set(main.front.map((choice) => choice.index));
    return [...main.loss_db.keys()].filter((i) => !front.has(i) && inside(across(main, i)) && inside(up(main, i)));
  });
  const inView = total(indices);
  for (let cells = 256; total(indices) > MAX_DOTS && cells > 1; cells = Math.floor(cells / 1.3)) {
    indices = indices.map((list, number) => {
      const [{ main }, taken] = [curves[number], new Set()];
      return list.filter((i) => {
        const place = Math.floor(across(main, i) * cells) * (cells + 1) + Math.floor(up(main, i) * cells);
        return !taken.has(place) && taken.add(place);
      });
    });
  }
  return { indices, inView, drawn: total(indices) };
}
