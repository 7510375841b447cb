// Each curve's cheapest design within the budget, as a table and as records for a file.

const SAME_IDEAL_DB = 0.1;
const SIZES = ["q", "k", "B′"]; // the knobs that every design begins with
const MOST_KNOBS_IN_A_CELL = 5;

/** Return {curve, choice, ratio, notes} for each curve. Ratios of power are against the run `reference`, if given. */
function choicesOf(curves, budget, reference) {
  return curves.map((curve) => {
    const choice = cheapestWithin(curve, budget);
    if (!choice) return { curve, notes: [whyNone(curve, budget)] };
    const base = curves.find((other) => other.run === reference && other.users === curve.users);
    const { ratio, note } = reference && curve !== base ? compared(curve, base, budget, reference) : {};
    const notes = [
      curve.provisional && `Not finished: so far the search has tried ${count(curve.search.count)} designs.`,
      Math.abs(choice.loss_db - budget) < (choice.loss_ci_db ?? Infinity) ? choice.note_if_straddling : choice.note,
      note,
    ];
    return { curve, choice, ratio, notes: notes.filter(Boolean) };
  });
}

function whyNone({ run, pools, front }, budget) {
  if (!pools.length) return hasStopped(run) ? "The run stopped before this load." : "No results yet.";
  return `No design meets ${budget} dB: ${front.length ? `the least loss is ${fixed(front.at(-1).loss_db, 3)} dB` : "none reaches the target"}.`;
}

function compared(curve, base, budget, { name }) {
  const none = (reason) => ({ note: `No ratio: ${reason}.` });
  if (!base?.pools.length) return none(`${name} has no results for U = ${curve.users}`);
  if (curve.provisional || base.provisional) return none(`the search of ${(curve.provisional ? curve : base).run.name} is not finished`);
  const [own, other] = [curve, base].map((one) => cheapestWithin(one, budget));
  if (!other) return none(`${name} has no design within ${budget} dB`);
  if (!other.power_w) return none(`the design of ${name} takes no power`);
  const [ideal, baseIdeal] = [own, other].map(({ designs }) => designs.ideal_snr_db);
  const note = Math.abs(ideal - baseIdeal) > SAME_IDEAL_DB && `Its loss counts from another ideal SNR: ${fixed(ideal, 2)} dB, against ${fixed(baseIdeal, 2)} dB.`;
  return { ratio: own.power_w / other.power_w, note };
}

/** `runs` are those that are shown. `describe` gets the point and the row that have the focus, or null. */
function choicesTable(choices, runs, reference, describe) {
  const knobs = new Set([...SIZES, ...choices.flatMap(({ choice }) => choice?.designs.knobs.map(([name]) => name) ?? [])]);
  const isSplit = knobs.size > MOST_KNOBS_IN_A_CELL; // then the further knobs get a line of their own
  const header = ["U", `(${(isSplit ? SIZES : [...knobs]).join(", ")})`, "Power (W)", "Loss (dB)", ...(reference ? ["Ratio"] : [])];
  const wide = (kind, content) => element("td", { class: kind, colspan: header.length - 1 }, content);
  const below = (kind, content) => content && element("tr", { class: "below" }, cell(""), wide(kind, content));
  const nameOf = (run) => (targetsOf(runs).length > 1 ? `${run.name}, ${run.loss_name}` : run.name);
  const rows = choices.map(({ curve, choice, ratio, notes }) => {
    const users = cell("users", swatch(curve.colour, curve.dash), `${curve.users}`);
    const name = runs.length > 1 && below("quiet", nameOf(curve.run));
    if (!choice) return [element("tr", { class: "choice" }, users, wide("none quiet", notes)), name];
    const { design, further } = isSplit ? splitDesign(choice) : { design: choice.design };
    const ratioText = curve.run === reference ? "base" : ratio === undefined ? "none" : `${ratio.toPrecision(3)}×`;
    const focus = (event) => {
      event.target.scrollIntoView({ block: "nearest" }); // the browser leaves a row that is partly in sight where it is
      describe(choicePoint(curve, choice), event.target);
    };
    const focusing = { tabindex: 0, "data-key": `row ${curve.key}`, focus, blur: () => describe(null) };
    const whole = (choice.whole ?? []).map(([knob, text]) => element("p", {}, `${knob} = ${text}`));
    return [
      element("tr", { class: "choice", ...focusing }, users, cell("design", design), cell("power", choice.power), cell("loss", choice.loss),
        reference && cell("ratio", ratioText)),
      below("further", further),
      name,
      whole.length > 0 && below("whole", folded(`whole ${curve.key}`, "All values", whole)),
      below("note", notes.join(" ")),
    ];
  });
  return table(header, rows);
}

function splitDesign({ designs, index }) {
  const sizes = designs.knobs.slice(0, SIZES.length).map(([, values]) => values[index]);
  return { design: `(${sizes.join(", ")})`, further: knobsText(designs.knobs.slice(SIZES.length), index) };
}

/** `onChange` gets the id of the run that the reader wants the ratios against, as text. */
function baseChooser(runs, reference, onChange) {
  const options = runs.map((run) => element("option", { value: run.id, selected: run === reference }, run.name));
  const select = element("select", { "data-key": "base", change: () => onChange(select.value) }, options);
  return element("label", {}, "The ratio is a run's power over that of ", select);
}

/** Return a header and rows with the names and all the digits of the run's own tables. A `warning` is in every note. */
function choicesRecords(choices, budget, reference, warning) {
  const knobsOf = ({ designs, index, whole = [] }) =>
    new Map([...designs.knobs.map(([name, values]) => [name === "B′" ? "antennas" : name, values[index]]), ...whole]);
  const knobs = choices.map(({ choice }) => (choice ? knobsOf(choice) : new Map()));
  const names = [...new Set(["q", "k", "antennas", ...knobs.flatMap((own) => [...own.keys()])])];
  const header = [
    "run", "users", "max_loss_db", ...names, "power_w", "loss_db", "loss_ci_db", "status", "energy_pj_per_bit",
    ...(reference ? ["power_ratio"] : []), "note", "loss_target",
  ];
  const rows = choices.map(({ curve, choice, ratio, notes }, i) => [
    curve.run.name, curve.users, budget, ...names.map((name) => knobs[i].get(name)),
    choice?.power_w, choice?.loss_db, choice && (choice.loss_ci_db ?? "inf"),
    choice?.designs.status[choice.index], choice?.designs.energy_pj_per_bit?.[choice.index],
    ...(reference ? [choice && curve.run === reference ? 1 : ratio] : []), [warning, ...notes].filter(Boolean).join(" "), curve.run.loss_name,
  ]);
  return [header, ...rows];
}
