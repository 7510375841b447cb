// The view: its controls, and what they choose from the runs.
//
// A run is its header (dse/campaign/views.py) with an `id`, and with `parts` that hold the designs of its loads.

const COLOURS = {
  light: ["#0072B2", "#D98F00", "#009E73", "#CC79A7", "#45A5DC", "#D55E00", "#222222"],
  dark: ["#4C9BE8", "#F0B030", "#2FC79A", "#E39BC4", "#9AD8FA", "#FF8345", "#E8E8E8"],
};
const DASHES = ["solid", "7px,4px", "2px,3px", "10px,3px,2px,3px", "14px,5px", "5px,3px,2px,3px,2px,3px"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "cross"];
const USUAL_BUDGET_DB = 0.5;

class FrontsView {
  /** `onSelect` is called when the reader switches a run. */
  constructor({ budget = null, onSelect = () => {} } = {}) {
    Object.assign(this, { runs: [], theme: "light", hiddenLoads: new Set(), switchedRuns: new Map(), onSelect });
    this.layers = { showGrid: true, showSearch: true, showDominated: false };
    this.budget = budget ?? undefined; // undefined until someone sets it, and null while its field holds no number
    const take = ({ target }) => {
      this.budget = Number.isFinite(target.valueAsNumber) ? target.valueAsNumber : null;
      this.drawSoon();
    };
    this.field = element("input", { id: "budget", type: "number", step: "any", input: take });
    this.slider = element("input", { id: "slider", type: "range", step: 0.01, "aria-label": "Loss budget in dB", input: take });
    const ids = ["status", "runs", "warning", "switches", "metric", "chart", "choices", "validation", "settings"];
    const at = (this.at = Object.fromEntries(ids.map((id) => [id, element("div", { id })])));
    const control = element("div", { id: "control" }, element("label", {}, "Cheapest within ", this.field, " dB"), this.slider);
    const panels = element("div", { id: "panels" },
      element("section", {}, at.switches, at.metric, at.chart), element("section", {}, control, at.choices));
    document.body.append(element("main", {}, at.status, at.runs, at.warning, panels, at.settings, at.validation));
    this.chart = new Chart(at.chart);
  }

  isSelected(run) {
    return this.switchedRuns.get(run.id) ?? run.selectedAtFirst;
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

  draw() {
    const focused = document.activeElement?.dataset?.key;
    const settingsOpen = this.at.settings.querySelector("details")?.open;
    const runs = (this.shownRuns = this.runs.filter((run) => this.isSelected(run)));
    const loads = [...new Set(runs.flatMap((run) => run.loads.map((load) => load.users)))].sort((a, b) => a - b);
    const shownLoads = loads.filter((users) => !this.hiddenLoads.has(users));
    const colour = (index) => COLOURS[this.theme][index % COLOURS.light.length];
    const byRun = shownLoads.length === 1 && runs.length > 1; // then the colours are free to tell the runs apart
    const lookOf = (run, users) => {
      const number = runs.indexOf(run);
      const own = byRun ? colour(number) : users ? colour(loads.indexOf(users)) : "var(--text)";
      return { colour: own, dash: DASHES[number % DASHES.length], symbol: SYMBOLS[number % SYMBOLS.length] };
    };
    this.curves = shownLoads.flatMap((users) =>
      runs.flatMap((run) =>
        run.loads.filter((load) => load.users === users).map((load) => {
          const [main, search] = [run.parts[load.grid ?? load.search], load.grid && run.parts[load.search]];
          return { run, load: { ...load, provisional: load.provisional && !!main }, main, search, ...lookOf(run, users) };
        })));
    const metrics = [...new Set(runs.map((run) => run.loss_name))];
    this.reference = runs.length > 1 && metrics.length === 1 && runs[0];

    fill(this.at.runs, this.runs.map((run) => this.heading(run, runs.includes(run) && lookOf(run))));
    fill(this.at.warning, metrics.length > 1 &&
      `These runs measure different things: ${metrics.join("; ")}. Their losses cannot be compared, so no power ratio is given.`);
    fill(this.at.metric, metrics.length > 0 && `Power against ${metrics.join(" and ")}`);
    fill(this.at.switches, this.switches(loads, (users) => (byRun ? "var(--quiet)" : colour(loads.indexOf(users)))));
    fill(this.at.validation, validationTable(runs));
    fill(this.at.settings, settingsTable(runs));
    if (settingsOpen) this.at.settings.querySelector("details")?.setAttribute("open", "");
    [...document.querySelectorAll("[data-key]")].find((node) => node.dataset.key === focused)?.focus({ preventScroll: true });
    this.drawBudget();
  }

  heading(run, look) {
    const toggle = (on) => {
      this.switchedRuns.set(run.id, on);
      this.draw();
      this.onSelect();
    };
    const name = element("h1", {}, run.name);
    return element("div", { class: "run" },
      this.runs.length > 1 ? checkbox(`run ${run.id}`, !!look, toggle, swatch(look ? look.colour : "none", look.dash), name) : name,
      element("span", { class: look ? "title" : "title quiet" }, run.title),
      look && [
        run.description && element("span", { class: "quiet" }, run.description),
        verdictOf(run),
        run.notes.map((note) => element("span", { class: "note" }, note)),
      ]);
  }

  switches(loads, colourOf) {
    const showLoad = (users) => (on) => {
      this.hiddenLoads[on ? "delete" : "add"](users);
      this.draw();
    };
    const layer = (key, text) => checkbox(key, this.layers[key], (on) => {
      this.layers[key] = on;
      this.drawBudget();
    }, text);
    const has = (source) => this.curves.some(({ load }) => load[source]);
    return [
      element("div", {}, loads.map((users) =>
        checkbox(`load ${users}`, !this.hiddenLoads.has(users), showLoad(users), swatch(colourOf(users)), `U = ${users}`))),
      element("div", {},
        has("grid") && layer("showGrid", "Grid's front (lines)"),
        has("search") && layer("showSearch", has("grid") ? "Search's front (open markers)" : "Search's front"),
        layer("showDominated", "Dominated designs")),
    ];
  }

  /** A dragged slider sends more events than can be drawn. */
  drawSoon() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.drawBudget());
  }

  drawBudget() {
    const curves = this.curves.filter((curve) => curve.main);
    const least = curves.flatMap(({ main }) => main.front.slice(-1).map((choice) => choice.loss_db));
    const reachable = least.length ? Math.ceil(2 * Math.min(...least)) / 2 : 0;
    const budget = this.budget === undefined ? Math.max(USUAL_BUDGET_DB, reachable) : this.budget;
    const [left, right] = homeRanges(curves, null).x;
    Object.assign(this.slider, { min: Math.floor(10 * left) / 10, max: Math.ceil(10 * right) / 10 });
    if (budget !== null) {
      this.slider.value = budget;
      if (this.field.valueAsNumber !== budget) this.field.value = budget;
    }
    const namesRuns = this.shownRuns.length > 1;
    fill(this.at.choices,
      budget === null ? element("p", { class: "note" }, "Give the budget as a number.") : choicesTable(this.curves, budget, namesRuns, this.reference),
      this.reference && element("p", { class: "quiet" }, `The ratio is a run's power over that of ${this.reference.name}.`));
    this.chart.draw({ curves, budget, namesRuns, ...this.layers });
  }
}
