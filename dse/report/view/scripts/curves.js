// From runs to curves, and what each offers within a budget.
//
// A run is its header (dse/campaign/views.py) with an `id`, and with `parts` that hold designs (designs.py).
// A curve is one load of one run:
//   grid, search  its designs, each if it has them
//   pools         the sets that `pick` chooses from: the grid and the trials that it lacks, or else the search
//   front         their joint front by rising power, each entry with its `designs`

const DASHES = ["solid", "7px,4px", "2px,3px", "10px,3px,2px,3px", "14px,5px", "5px,3px,2px,3px,2px,3px"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "cross"];
const NO_COLOUR = { light: "#636c76", dark: "#b0b5bb" };
const USUAL_BUDGET_DB = 0.5;

/** Colours tell loads apart, and line styles runs. With one load in sight, the colours are free for the runs. */
class Looks {
  /** `seats` gives each run its style (selection.js), which it keeps while others come and go. */
  constructor(runs, seats, hiddenLoads) {
    this.runs = runs;
    this.seats = seats;
    this.loads = [...new Set(runs.flatMap((run) => run.loads.map((load) => load.users)))].sort((a, b) => a - b);
    this.shownLoads = this.loads.filter((users) => !hiddenLoads.includes(users));
  }

  /** Without `users` it is the look of a run in a legend. */
  of(run, users) {
    const seat = run ? Math.max(0, this.seats.indexOf(run.id)) : -1;
    const coloursTellRuns = this.shownLoads.length === 1 && this.seats.length > 1;
    const style = Math.max(0, seat) % DASHES.length;
    return { colour: nthColour(coloursTellRuns ? seat : this.loads.indexOf(users)), dash: DASHES[style], symbol: SYMBOLS[style] };
  }

  /** Return the look of a load in a legend. That of an only run is its curve's. */
  ofLoad(users) {
    const isOneCurve = this.runs.length === 1 && this.shownLoads.includes(users);
    return this.of(isOneCurve ? this.runs[0] : null, users);
  }
}

function nthColour(index) {
  if (index < 0) return NO_COLOUR;
  const { light, dark } = COLOURS;
  return { light: light[index % light.length], dark: dark[index % dark.length] };
}

/** Return the curves by load and then by run. */
function curvesOf(looks) {
  return looks.shownLoads.flatMap((users) =>
    looks.runs.flatMap((run) =>
      run.loads.filter((load) => load.users === users).map((load) => {
        const [grid, search, offGrid] = [load.grid, load.search, load.off_grid].map((name) => run.parts[name]);
        const pools = (load.grid ? [grid, offGrid] : [search]).filter(Boolean);
        const provisional = load.provisional && pools.length > 0;
        return { key: `${users} ${run.id}`, run, users, grid, search, pools, front: jointFront(pools), provisional, ...looks.of(run, users) };
      })));
}

const frontOf = (designs) => designs.front.map((choice) => ({ ...choice, designs }));

function jointFront(pools) {
  const front = [];
  for (const choice of pools.flatMap(frontOf).sort((a, b) => a.power_w - b.power_w || a.loss_db - b.loss_db)) {
    if (!front.length || choice.loss_db < front.at(-1).loss_db) front.push(choice);
  }
  return front;
}

const cheapestWithin = (curve, budget) => (budget === null ? undefined : curve.front.find((choice) => choice.loss_db <= budget));

const leastLosses = (curves) => curves.flatMap(({ front }) => front.slice(-1).map((choice) => choice.loss_db));

/** The budget before anyone sets one, which some design meets. */
function firstBudget(curves) {
  const least = leastLosses(curves);
  return Math.max(USUAL_BUDGET_DB, least.length ? Math.ceil(2 * Math.min(...least)) / 2 : 0);
}
