// Each curve's cheapest design within the budget, as a table and as records for a file.

const SAME_IDEAL_DB = 0.1;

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
  if (!pools.length) return run.life?.state === "stopped" ? "The run stopped before this load." : "No results yet.";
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

/** `describe` gets the point of the row that has the focus, or null. */
function choicesTable(choices, namesRuns, reference, describe) {
  const knobs = choices.flatMap(({ choice }) => choice?.designs.knobs.map(([name]) => name) ?? []);
  const designHeading = `(${[...new Set(["q", "k", "B′", ...knobs])].join(", ")})`;
  const header = ["U", designHeading, "Power (W)", "Loss (dB)", ...(reference ? ["Ratio"] : [])];
  const wide = (kind, content) => element("td", { class: kind, colspan: header.length - 1 }, content);
  const below = (kind, content) => element("tr", { class: "below" }, cell(""), wide(kind, content));
  const rows = choices.map(({ curve, choice, ratio, notes }) => {
    const users = cell("users", swatch(curve.colour, curve.dash), `${curve.users}`);
    const name = namesRuns && below("quiet", curve.run.name);
    if (!choice) return [element("tr", { class: "choice" }, users, wide("none quiet", notes)), name];
    const ratioText = curve.run === reference ? "base" : ratio === undefined ? "none" : `${ratio.toPrecision(3)}×`;
    const focusing = { tabindex: 0, "data-key": `row ${curve.key}`, focus: () => describe(choicePoint(curve, choice)), blur: () => describe(null) };
    const whole = (choice.whole ?? []).map(([knob, text]) => element("p", {}, `${knob} = ${text}`));
    return [
      element("tr", { class: "choice", ...focusing }, users, cell("design", choice.design), cell("power", choice.power), cell("loss", choice.loss),
        reference && cell("ratio", ratioText)),
      name,
      whole.length > 0 && below("whole", folded(`whole ${curve.key}`, "All values", whole)),
      notes.length > 0 && below("note", notes.join(" ")),
    ];
  });
  return [table(header, rows), reference && element("p", { class: "quiet" }, `The ratio is a run's power over that of ${reference.name}.`)];
}

/** Return a header and rows with the names and all the digits of the run's own tables. */
function choicesRecords(choices, budget, reference) {
  const knobsOf = ({ designs, index, whole = [] }) =>
    new Map([...designs.knobs.map(([name, values]) => [name === "B′" ? "antennas" : name, values[index]]), ...whole]);
  const knobs = choices.map(({ choice }) => (choice ? knobsOf(choice) : new Map()));
  const names = [...new Set(["q", "k", "antennas", ...knobs.flatMap((own) => [...own.keys()])])];
  const header = ["run", "users", "max_loss_db", ...names, "power_w", "loss_db", "loss_ci_db", "status", "energy_pj_per_bit", ...(reference ? ["power_ratio"] : []), "note"];
  const rows = choices.map(({ curve, choice, ratio, notes }, i) => [
    curve.run.name, curve.users, budget, ...names.map((name) => knobs[i].get(name)),
    choice?.power_w, choice?.loss_db, choice && (choice.loss_ci_db ?? "inf"),
    choice?.designs.status[choice.index], choice?.designs.energy_pj_per_bit?.[choice.index],
    ...(reference ? [choice && curve.run === reference ? 1 : ratio] : []), notes.join(" "),
  ]);
  return [header, ...rows];
}
