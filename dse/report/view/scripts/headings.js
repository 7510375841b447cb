// What is said about a run as a whole: whether it is alive, and how its search did against the grid.

const SILENCE_S = 120; // eight beats of the pulse, which leaves room for a slow disk and for clocks that differ

/** Return {state, at} for a pulse (pulse.py): "running", "stopped", or "silent" if it ended without a word. */
function lifeOf(header, pulse) {
  if (header.finished || !pulse) return null;
  const [, state, at] = pulse.text.split(" ");
  return { state: state === "running" && pulse.read_at - at > SILENCE_S ? "silent" : state, at: +at };
}

const hasStopped = ({ life }) => life?.state === "stopped" || life?.state === "silent";

/** `follows` tells that the view keeps up with the run, so that "running" needs no time. */
function lifeLine({ life, follows }) {
  if (!life) return null;
  const time = new Date(1000 * life.at).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
  const goOn = "Run its command again to go on.";
  const text = {
    running: follows ? "It is running." : `It was running on ${time}.`,
    stopped: `The run stopped on ${time}. ${goOn}`,
    silent: `The run has stopped, unless this is a copy: its last sign of life was on ${time}. ${goOn}`,
  }[life.state];
  return element("span", { class: `life ${life.state === "running" ? "note" : "bad"}` }, text);
}

function verdictLine(run) {
  const loads = (test) => run.loads.filter(test).map((load) => load.users).join(", ");
  const [short, checked, unchecked] = [(l) => l.fell_short, (l) => l.verdict, (l) => l.search && !l.verdict && !l.provisional].map(loads);
  if (short) return element("span", { class: "verdict bad" }, `The search fell short of the grid at U = ${short}.`);
  if (unchecked) return element("span", { class: "verdict note" }, `Not validated against the grid at U = ${unchecked}.`);
  return checked && element("span", { class: "verdict good" }, `The search passed its validation at U = ${checked}.`);
}

/** Of many runs, those that are switched off go into a short box of their own, so that the others stay in sight. */
function headings(runs, looks, onToggle) {
  const isOn = (run) => looks.runs.includes(run);
  const assumptions = new Set(looks.runs.map((run) => run.assumptions));
  const areShared = looks.runs.length > 1 && assumptions.size === 1;
  const headingOf = (run) => {
    const toggle = runs.length > 1 && ((on) => onToggle(run, on));
    return heading(run, isOn(run) && looks.of(run), toggle, !areShared && run.assumptions);
  };
  const listed = runs.filter((run) => runs.length <= FEW_RUNS || isOn(run));
  return {
    listed: [listed.map(headingOf), areShared && element("div", {}, assumptionsLine(looks.runs[0].assumptions))],
    boxed: runs.filter((run) => !listed.includes(run)).map(headingOf),
  };
}

const assumptionsLine = (text) => text && element("span", { class: "assumptions quiet" }, text); // older events have none

/** `look` is false for a run that is switched off. Only one of several runs has a `toggle`. */
function heading(run, look, toggle, assumptions) {
  const name = element("h1", {}, run.name);
  return element("div", { class: look ? "run" : "run off" },
    toggle ? checkbox(`run ${run.id}`, !!look, toggle, swatch(look.colour ?? NO_COLOUR, look.dash), name) : name,
    element("span", { class: "title" }, run.title),
    look && [
      run.description && element("span", { class: "quiet" }, run.description),
      verdictLine(run),
      assumptionsLine(assumptions),
      run.notes.map((note) => element("span", { class: "note" }, note)),
    ],
    lifeLine(run));
}

const targetsOf = (runs) => [...new Set(runs.map((run) => run.loss_name))];

/** Return what the screen, the figure and the saved table all say of runs whose targets differ, or else nothing. */
function targetsWarning(runs) {
  const targets = targetsOf(runs);
  if (targets.length < 2) return "";
  return `These runs measure different things: ${targets.join("; ")}. Their losses cannot be compared, so no power ratio is given.`;
}

function validationTable(runs) {
  const rows = runs.flatMap((run) =>
    run.loads.filter((load) => load.verdict).map((load) =>
      element("tr", {}, runs.length > 1 && cell("", run.name), cell("users", `${load.users}`),
        load.fell_short ? cell("bad", "fell short") : cell("good", "ok"), cell("", load.verdict))));
  const header = [...(runs.length > 1 ? ["Run"] : []), "U", "Verdict", ""];
  return rows.length > 0 && [element("h2", {}, "The search against the grid"), table(header, rows)];
}
