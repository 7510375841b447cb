// The plot on the screen, and how the mouse and the keys move about in it.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
const PAN_SHARE = 0.15;

class Chart {
  /** `onChange` gets the `zoom` or the `drag` that the reader wants (address.js). */
  constructor(frame, onChange) {
    this.setZoom = (zoom) => onChange(!zoom || canBeDrawn(zoom) ? { zoom } : {});
    this.points = this.pointsInView = this.pointsOnFronts = [];
    this.plot = element("div", {
      id: "plot", tabindex: 0, role: "application", "aria-label": "Power against SNR loss", "aria-describedby": "keys",
      pointermove: (event) => event.buttons || this.pointAt(event),
      pointerdown: (event) => this.press(event),
      pointerleave: (event) => event.pointerType === "touch" || this.pressed || this.describe(null),
      keydown: (event) => this.takeKey(event),
      focus: () => this.plot.matches(":focus-visible") && !this.pressed && this.describe(this.firstPoint()),
      blur: () => this.describe(null),
    });
    this.details = new Details(this.plot);
    this.empty = element("div", { id: "empty", hidden: true });
    this.caption = element("span", { id: "caption" });
    this.toolButtons = Object.entries({ zoom: "Zoom", pan: "Pan" }).map(([drag, text]) =>
      button(text, () => onChange({ drag }), { value: drag, title: `Drag to ${drag}` }));
    this.toolbar = element("div", { class: "buttons" }, this.toolButtons,
      button("+", () => this.zoomIn(), { "aria-label": "Zoom in" }),
      button("−", () => this.zoomOut(), { "aria-label": "Zoom out" }),
      button("Reset", () => this.setZoom(null)));
    const keys = "With the plot in focus, the arrow keys go from design to design, Shift and an arrow pans, + and − zoom, and 0 resets.";
    fill(frame, element("div", { id: "stage" }, this.plot, this.empty, this.details.mark, this.details.tooltip),
      element("p", { class: "quiet" }, this.caption, " ", element("span", { id: "keys" }, keys)));
  }

  /** `scene` is that of traces.js, with `zoom`, `drag` and `namesRuns`. */
  draw(scene) {
    this.scene = scene;
    if ((this.outdated = this.pressed)) return; // a live run's news would break off a drag
    const { series, remark } = seriesOf(scene);
    const dragmode = scene.drag ?? (scene.zoom ? "pan" : "zoom");
    const config = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };
    Plotly.react(this.plot, series.map(({ trace }) => trace), { ...layoutOf(scene), dragmode }, config);
    this.points = series.flatMap(({ points }) => points).filter((point) => Number.isFinite(point.y));
    this.pointsInView = this.points.filter((point) => isInView(scene.ranges, point));
    this.pointsOnFronts = this.points.filter((point) => point.kind !== DOMINATED);
    for (const node of this.toolButtons) node.setAttribute("aria-pressed", node.value === dragmode);
    fill(this.empty, scene.zoom ? ["No design lies in this part of the plot. ", button("Reset", () => this.setZoom(null))] : "There is no design to show.");
    this.empty.hidden = this.pointsInView.length > 0;
    this.caption.textContent = `Bold rings mark the cheapest designs within the budget. ${remark} Drag to ${dragmode}, double-click to reset.`;
    this.describe(this.described && this.points.findLast((point) => isSameDesign(point, this.described)), this.askingRow);
    if (!this.listening) this.listen();
  }

  listen() {
    this.listening = true;
    this.plot.on("plotly_doubleclick", () => this.setZoom(null));
    this.plot.on("plotly_relayout", (change) => {
      if (!Object.keys(change).some((key) => /^[xy]axis\.range/.test(key))) return;
      this.described = null;
      this.setZoom(byAxis((axis) => [...this.plot.layout[`${axis}axis`].range]));
    });
    new ResizeObserver(() => this.plot.offsetWidth && Plotly.Plots.resize(this.plot)).observe(this.plot);
    for (const name of ["pointerup", "pointercancel"]) document.addEventListener(name, () => this.release());
  }

  press(event) {
    this.pressed = event.button === 0;
    this.pointAt(event); // a touch screen cannot hover
  }

  release() {
    this.pressed = false;
    setTimeout(() => this.outdated && this.draw(this.scene)); // after Plotly has ended the drag
  }

  /** Zoom towards the design with the details, or else the budget's, or else any: the middle is often empty. */
  zoomIn() {
    const { ranges } = this.scene;
    const fromMiddle = (point) => Math.hypot(...Object.values(sharesOf(ranges, point)).map((share) => share - 0.5));
    const towards = (place) => around(ranges, place, 0.5);
    if (this.described) this.setZoom(towards(this.described));
    else this.setZoom(this.closerToBudget() ?? towards(nearest(this.points, fromMiddle) ?? centreOf(ranges)));
  }

  /** Return closer ranges that keep what is in view of the budget and its designs, or null if there are none. */
  closerToBudget() {
    const { ranges, budget } = this.scene;
    const cheapest = this.pointsInView.filter(isCheapest);
    if (!cheapest.length) return null;
    const kept = byAxis((axis) => cheapest.map((point) => point[axis]));
    if (budget <= ranges.x[1]) kept.x.push(budget);
    return closerAround(ranges, kept);
  }

  zoomOut() {
    this.setZoom(around(this.scene.ranges, centreOf(this.scene.ranges), 2));
  }

  takeKey(event) {
    const actions = {
      "+": () => this.zoomIn(), "=": () => this.zoomIn(), "-": () => this.zoomOut(),
      0: () => this.setZoom(null), Escape: () => this.describe(null),
    };
    const [x, y] = ARROWS[event.key] ?? [];
    if (event.ctrlKey || event.metaKey || event.altKey || !(event.key in ARROWS || event.key in actions)) return;
    event.preventDefault();
    if (event.key in actions) actions[event.key]();
    else if (event.shiftKey) this.setZoom(panned(this.scene.ranges, { x: PAN_SHARE * x, y: PAN_SHARE * y }));
    else this.step(x, y);
  }

  step(across, up) {
    const point = this.described ? neighbour(this.pointsOnFronts, this.described, across, up) : this.firstPoint();
    if (!point) return;
    this.describe(point);
    if (!isInView(this.scene.ranges, point)) this.setZoom(around(this.scene.ranges, point));
  }

  firstPoint() {
    const inView = this.pointsOnFronts.filter((point) => isInView(this.scene.ranges, point));
    return inView.find(isCheapest) ?? inView[0] ?? this.pointsOnFronts[0];
  }

  pixelOf(point) {
    const [{ x, y }, { l, r, t, b }] = [sharesOf(this.scene.ranges, point), MARGIN];
    return { x: l + x * (this.size.width - l - r), y: t + (1 - y) * (this.size.height - t - b) };
  }

  /** Plotly's own hovering prefers a large marker to a nearer small one. */
  pointAt({ clientX, clientY }) {
    const box = (this.size = this.plot.getBoundingClientRect());
    const distanceOf = (point) => {
      const { x, y } = this.pixelOf(point);
      return Math.hypot(box.left + x - clientX, box.top + y - clientY);
    };
    this.describe(nearest(this.pointsInView, distanceOf, REACH_PX));
  }

  /** `row` is that of the table which asks for it. */
  describe(point, row = null) {
    this.described = point;
    this.askingRow = row;
    if (!point) return this.details.hide();
    this.size = this.plot.getBoundingClientRect();
    const pixel = isInView(this.scene.ranges, point) ? this.pixelOf(point) : null;
    this.details.show(designDetails(point, this.scene.namesRuns), pixel, row);
  }
}
