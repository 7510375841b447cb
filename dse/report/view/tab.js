// Feeds the view from TensorBoard (tab.py), and follows runs that are under way.

const POLL_MS = 1000;
const VIEW_VERSION = 1;
const MAX_RUNS_AT_FIRST = 4; // of more, only the newest is switched on

class Feed {
  constructor() {
    this.view = new FrontsView({ onSelect: () => this.refresh() });
    this.fetched = new Map();
    this.selectedAtFirst = new Map();
    this.queue = Promise.resolve();
  }

  /** One refresh at a time, so that an older answer never replaces a newer one. */
  refresh() {
    this.queue = this.queue.then(() => this.update()).catch((error) => {
      this.signature = null;
      this.view.setStatus(`TensorBoard's data could not be read, so this may be out of date (${error.message}).`);
    });
    return this.queue;
  }

  async update() {
    const stamps = await getJson("stamps");
    const signature = JSON.stringify([stamps, [...this.view.switchedRuns]]);
    if (signature === this.signature) return;
    const found = await this.headers(stamps);
    const runs = found.filter((run) => run.version === VIEW_VERSION);
    const newest = Math.max(...runs.map((run) => run.stamp));
    for (const run of runs) {
      if (!this.selectedAtFirst.has(run.id)) this.selectedAtFirst.set(run.id, runs.length <= MAX_RUNS_AT_FIRST || run.stamp === newest);
      run.selectedAtFirst = this.selectedAtFirst.get(run.id);
      const names = this.view.isSelected(run) ? run.loads.flatMap((load) => [load.grid, load.search]) : [];
      await Promise.all(names.filter((name) => name && run.prefix + name in stamps[run.source]).map(async (name) => {
        run.parts[name] = await this.part(stamps, run.source, run.prefix + name);
      }));
    }
    this.view.setRuns(runs);
    const skipped = found.length - runs.length;
    this.view.setStatus(skipped ? `${skipped} of the runs are not shown: another version of dse wrote them.` : runs.length ? "" : "These logs hold no run of dse.");
    this.signature = signature;
  }

  headers(stamps) {
    const places = Object.keys(stamps).sort().flatMap((source) =>
      Object.keys(stamps[source]).filter((tag) => tag.endsWith(":run")).sort().map((tag) => [source, tag]));
    return Promise.all(places.map(async ([source, tag]) => {
      const header = await this.part(stamps, source, tag);
      const prefix = tag.slice(0, -"run".length);
      // Under `--logdir runs` the folder names a run, even if it was copied or renamed.
      const folder = source.replace(/(^|[\\/])(tensorboard[\\/])?overview$|^\.$/, "");
      const name = [folder, (prefix !== ":" || !folder) && header.name].filter(Boolean).join(": ");
      return { ...header, name, source, prefix, id: `${source}/${prefix}`, stamp: stamps[source][tag], parts: {} };
    }));
  }

  async part(stamps, run, tag) {
    const [address, stamp] = [`part?${new URLSearchParams({ run, tag })}`, stamps[run][tag]];
    if (this.fetched.get(address)?.stamp !== stamp) this.fetched.set(address, { stamp, value: await getJson(address) });
    return this.fetched.get(address).value;
  }
}

async function getJson(address) {
  const response = await fetch(address);
  if (response.status === 204) throw new Error("a run is being rewritten");
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

function attach(tag, attributes) {
  return new Promise((load, error) => document.head.append(element(tag, { ...attributes, load, error })));
}

export async function render() {
  try {
    await Promise.all([attach("link", { rel: "stylesheet", href: "view.css" }), attach("script", { src: "plotly.js" })]);
  } catch {
    fill(document.body, "The Fronts tab needs the package plotly in TensorBoard's environment.");
    return;
  }
  const feed = new Feed();
  const host = window.parent.document.body;
  const followTheme = () => feed.view.setTheme(host.classList.contains("dark-mode"));
  new MutationObserver(followTheme).observe(host, { attributeFilter: ["class"] });
  followTheme();
  for (;;) {
    if (!document.hidden && document.body.offsetWidth) await feed.refresh();
    await new Promise((resolve) => setTimeout(resolve, feed.signature === undefined ? POLL_MS / 10 : POLL_MS));
  }
}
