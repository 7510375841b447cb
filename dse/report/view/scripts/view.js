// The view: it lays the parts out, holds the reader's choices (address.js), and draws what they select.

class FrontsView {
  /** `budget` stands until the reader or the address sets one. `onSelect` is called when other runs are wanted. */
  constructor({ address, budget = null, title = "", onSelect = () => {} }) {
    Object.assign(this, { address, givenBudget: budget, title, onSelect, runs: [], theme: "light" });
    this.readAddress();
    const ids = ["status", "runs", "others", "warning", "switches", "metric", "chart", "printed", "choices", "base", "validation", "settings"];
    const at = (this.at = Object.fromEntries(ids.map((id) => [id, element("div", { id })])));
    this.chart = new Chart(at.chart, (changes) => {
      this.remember(changes);
      this.drawPlot();
    });
    this.budgetControl = new BudgetControl((budget) => {
      this.remember({ budget });
      cancelAnimationFrame(this.frame); // a dragged slider sends more events than can be drawn
      this.frame = requestAnimationFrame(() => this.drawBudget());
    });
    this.csvButton = button("Save CSV", () => saveCsv(choicesRecords(this.choices, this.budget, this.reference, targetsWarning(this.looks.runs))));
    const saving = element("div", { class: "buttons" },
      button("Save SVG", () => saveSvg(this.figure())), button("Save PNG", () => savePng(this.figure())), this.csvButton, button("Print", () => print()));
    const panels = element("div", { id: "panels" },
      element("section", {}, at.switches, element("div", { id: "bar" }, at.metric, this.chart.toolbar), at.chart, at.printed),
      element("section", {}, this.budgetControl.node, at.choices, at.base, saving));
    const top = [title && element("h1", { id: "title" }, title), at.status, at.runs, at.others, at.warning];
    this.main = document.body.appendChild(element("main", {}, top, panels, at.settings, at.validation));
    addEventListener("beforeprint", () => this.preparePrint());
    address.host.addEventListener("hashchange", () => {
      this.readAddress();
      this.draw();
      onSelect();
    });
  }

  readAddress() {
    const { seats, off, ...state } = this.address.read();
    this.state = state;
    this.selection = new Selection({ seats, off });
  }

  /** Each run says whether it is `selectedAtFirst`. */
  selected(runs) {
    if (this.selection.admit(runs)) this.remember({});
    return this.selection.among(runs);
  }

  setRuns(runs) {
    this.runs = runs;
    this.draw();
  }

  setTheme(dark) {
    document.documentElement.dataset.theme = this.theme = dark ? "dark" : "light";
    if (this.runs.length) this.draw();
  }

  setStatus(text) {
    this.at.status.textContent = text;
  }

  remember(changes) {
    Object.assign(this.state, changes);
    this.address.write({ ...this.state, ...this.selection.lists() });
  }

  draw() {
    const runs = this.selected(this.runs);
    this.looks = new Looks(runs, this.selection.seats, this.state.hiddenLoads);
    this.curves = curvesOf(this.looks);
    const warning = targetsWarning(runs);
    const chosenBase = runs.find((run) => `${run.id}` === this.state.base);
    this.reference = runs.length > 1 && !warning && (chosenBase ?? runs[0]);
    const { listed, boxed } = headings(this.runs, this.looks, (run, on) => this.switchRun(run, on));
    keepingState(() => {
      refill(this.at.runs, listed);
      refill(this.at.others, boxed);
      fill(this.at.warning, warning);
      fill(this.at.metric, plotTitle(runs));
      refill(this.at.switches, this.switches());
      refill(this.at.base, this.reference && baseChooser(runs, this.reference, (base) => this.change({ base })));
      fill(this.at.validation, validationTable(runs));
      fill(this.at.settings, settingsTable(runs));
    });
    this.drawBudget();
  }

  change(changes) {
    this.remember(changes);
    this.draw();
  }

  switchRun(run, on) {
    this.selection.choose(run, on);
    this.change({});
    this.onSelect();
  }

  switches() {
    const { state, looks } = this;
    const toggle = (changesOf) => (on) => this.change(changesOf(on));
    const load = (users) =>
      checkbox(`load ${users}`, looks.shownLoads.includes(users), toggle((on) => ({ hiddenLoads: toggled(this.state.hiddenLoads, users, !on) })),
        swatch(looks.ofLoad(users).colour), `U = ${users}`);
    const layer = (key, text) => checkbox(key, state[key], toggle((on) => ({ [key]: on })), text);
    const has = (source) => this.curves.some((curve) => curve[source]);
    return [
      element("div", {}, looks.loads.map(load)),
      element("div", {},
        has("grid") && layer("showGrid", "Grid's front (lines)"),
        has("search") && layer("showSearch", has("grid") ? "Search's front (open markers)" : "Search's front"),
        layer("showDominated", "Dominated designs")),
    ];
  }

  drawBudget() {
    const { curves, reference, state } = this;
    const budget = (this.budget = state.budget === undefined ? (this.givenBudget ?? firstBudget(curves)) : state.budget);
    this.budgetControl.show(budget, homeRanges(curves, null).x);
    this.csvButton.disabled = budget === null;
    this.choices = choicesOf(curves, budget, reference);
    this.drawPlot();
    keepingState(() => fill(this.at.choices,
      budget === null
        ? element("p", { class: "bad", role: "alert" }, "Give the budget as one number of dB, such as 0.5.")
        : choicesTable(this.choices, this.looks.runs, reference, (point, row) => this.chart.describe(point, row))));
  }

  drawPlot() {
    const { curves, budget, theme, state } = this;
    const ranges = state.zoom ?? homeRanges(curves, budget);
    this.chart.draw({ ...state, curves, budget, theme, ranges, namesRuns: this.looks.runs.length > 1 });
  }

  figure() {
    return figureOf(this.chart.scene, this.looks, this.title);
  }

  /** The plot on the screen has the window's size and theme, so paper gets its own. */
  preparePrint() {
    fill(this.at.printed, this.figure());
  }
}
