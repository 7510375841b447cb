// The tables: the cheapest designs, the validation and the settings.

const SAME_IDEAL_DB = 0.1;

/** `curves` are by load and then by run. Power ratios are against the run `reference`, or left out without one. */
function choicesTable(curves, budget, namesRuns, reference) {
  const header = ["U", "(q, k, B′)", "Power (W)", "Loss (dB)", ...(reference ? ["Ratio"] : [])];
  const rows = curves.map((curve) => {
    const { run, load, main } = curve;
    const choice = main && cheapestWithin(main, budget);
    const base = curves.find((other) => other.run === reference && other.load.users === load.users && other.main);
    const ratio = choice && base && powerRatio(curve, base, budget);
    const notes = [
      load.provisional && `Not finished: so far the search has tried ${count(main.count)} designs.`,
      choice && (Math.abs(choice.loss_db - budget) < (choice.loss_ci_db ?? Infinity) ? choice.note_if_straddling : choice.note),
      ratio && Math.abs(main.ideal_snr_db - base.main.ideal_snr_db) > SAME_IDEAL_DB &&
        `Its loss counts from another ideal SNR: ${main.ideal_snr_db.toFixed(2)} dB, against ${base.main.ideal_snr_db.toFixed(2)} dB.`,
    ].filter(Boolean);
    const cells = choice
      ? [cell("design", choice.design), cell("power", choice.power), cell("loss", choice.loss), reference && cell("ratio", ratio)]
      : element("td", { class: "none quiet", colspan: header.length - 1 }, whyNone(main, budget));
    const below = (kind, text) => element("tr", { class: "below" }, cell(""), element("td", { class: kind, colspan: header.length - 1 }, text));
    return [
      element("tr", { class: "choice", "data-users": load.users }, cell("users", swatch(curve.colour, curve.dash), `${load.users}`), cells),
      namesRuns && below("quiet", run.name),
      notes.length > 0 && below("note", notes.join(" ")),
    ];
  });
  return table(header, rows);
}

function powerRatio(curve, base, budget) {
  const [own, other] = [curve, base].map(({ main }) => cheapestWithin(main, budget));
  if (curve === base || !other?.power_w || curve.load.provisional || base.load.provisional) return "";
  return `${(own.power_w / other.power_w).toPrecision(3)}×`;
}

function whyNone(designs, budget) {
  if (!designs) return "No results yet.";
  const best = designs.front.at(-1);
  return `No design meets ${budget} dB: ${best ? `the least loss is ${best.loss_db.toFixed(3)} dB` : "none reaches the target"}.`;
}

/** One line for a run's heading, and whether it is bad news. */
function verdictOf(run) {
  const loads = (test) => run.loads.filter(test).map((load) => load.users).join(", ");
  const [short, checked, unchecked] = [(l) => l.fell_short, (l) => l.verdict, (l) => l.search && !l.verdict && !l.provisional].map(loads);
  if (short) return element("span", { class: "verdict bad" }, `The search fell short of the grid at U = ${short}.`);
  if (unchecked) return element("span", { class: "verdict note" }, `Not validated against the grid at U = ${unchecked}.`);
  return checked && element("span", { class: "verdict good" }, `The search passed its validation at U = ${checked}.`);
}

function validationTable(runs) {
  const rows = runs.flatMap((run) =>
    run.loads.filter((load) => load.verdict).map((load) =>
      element("tr", {}, runs.length > 1 && cell("", run.name), cell("", `${load.users}`),
        load.fell_short ? cell("bad", "fell short") : cell("good", "ok"), cell("", load.verdict))));
  const header = [...(runs.length > 1 ? ["Run"] : []), "U", "Verdict", ""];
  return rows.length > 0 && [element("h2", {}, "The search against the grid"), table(header, rows)];
}

/** All settings of one run, or those that differ between several. */
function settingsTable(runs) {
  const settings = runs.map((run) => new Map(run.settings));
  const rows = [...new Set(settings.flatMap((own) => [...own.keys()]))]
    .map((name) => [name, ...settings.map((own) => own.get(name) ?? "–")])
    .filter(([, ...values]) => runs.length === 1 || new Set(values).size > 1)
    .map((texts) => element("tr", {}, texts.map((text) => cell("", text))));
  if (runs.length === 1) return element("details", {}, element("summary", {}, "Settings"), table(["Setting", "Value"], rows));
  const heading = element("h2", {}, rows.length ? "Settings that differ" : "No setting differs");
  return runs.length > 1 && [heading, rows.length > 0 && table(["Setting", ...runs.map((run) => run.name)], rows)];
}
