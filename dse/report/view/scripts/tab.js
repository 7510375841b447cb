// Feeds the view from TensorBoard (tab.py), and follows runs that are under way.

const POLL_MS = 1000;
const VIEW_VERSION = 1;
const OPENED = 1000 * performance.timeOrigin; // in microseconds, as the stamps are

class Feed {
  constructor() {
    this.view = new FrontsView({ address: new Address(window.parent, "p.dse_fronts."), onSelect: () => this.refresh() });
    this.fetched = new Map();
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
    const { stamps, pulses } = await getJson("stamps");
    const found = await this.headers(stamps, pulses);
    const signature = JSON.stringify([stamps, found.map((run) => run.life?.state), this.view.selection.seats]);
    if (signature === this.signature) return;
    const runs = found.filter((run) => run.version === VIEW_VERSION);
    const newest = Math.max(...runs.map((run) => run.stamp));
    for (const run of runs) run.selectedAtFirst = runs.length <= FEW_RUNS || run.stamp === newest || run.stamp > OPENED;
    for (const run of this.view.selected(runs)) {
      const names = run.loads.flatMap((load) => [load.grid, load.search, load.off_grid]);
      await Promise.all(names.filter((name) => name && run.prefix + name in stamps[run.source]).map(async (name) => {
        run.parts[name] = await this.part(stamps, run.source, run.prefix + name);
      }));
    }
    this.view.setRuns(runs);
    const skipped = found.length - runs.length;
    const why = "another version of dse wrote them, or TensorBoard cannot read their folders' names";
    this.view.setStatus(skipped ? `${skipped} of the runs are not shown: ${why}.` : runs.length ? "" : "These logs hold no run of dse yet. A study appears here when it starts.");
    this.signature = signature;
  }

  headers(stamps, pulses) {
    const places = Object.keys(stamps).sort().flatMap((source) =>
      Object.keys(stamps[source]).filter((tag) => tag.endsWith(":run")).sort().map((tag) => [source, tag]));
    return Promise.all(places.map(async ([source, tag]) => {
      const header = await this.part(stamps, source, tag);
      const prefix = tag.slice(0, -"run".length);
      // Under `--logdir runs` the folder names a run, even if it was copied or renamed.
      const folder = source.replace(/(^|[\\/])(tensorboard[\\/])?overview$|^\.$/, "");
      const name = [folder, (prefix !== ":" || !folder) && header.name].filter(Boolean).join(": ");
      const life = lifeOf(header, pulses[source]);
      return { ...header, name, source, prefix, id: `${source}/${prefix}`, stamp: stamps[source][tag], parts: {}, life, follows: true };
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
  if (response.status === 400) return {}; // its data server fails on a folder with " or \ in its name
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

function attach(tag, attributes) {
  return new Promise((load, error) => document.head.append(element(tag, { ...attributes, load, error })));
}

/** Printing TensorBoard would cut our frame off after one page, so a copy of the view takes its place on paper. */
function printWithHost(view, styles) {
  const copy = element("div", { id: "dse-fronts-copy" });
  const shadow = copy.attachShadow({ mode: "open" });
  const hiding = element("style", {}, `
    @media screen { #${copy.id} { display: none } }
    @media print { body > :not(#${copy.id}) { display: none !important } html, body { height: auto !important; overflow: visible !important; background: #fff !important; color-scheme: light !important } }`);
  window.parent.addEventListener("beforeprint", () => {
    if (!document.body.offsetWidth) return; // another tab is open
    view.preparePrint();
    fill(shadow, element("style", {}, [...styles.cssRules].map((rule) => rule.cssText).join("")), view.main.cloneNode(true));
    window.parent.document.body.append(hiding, copy);
  });
  window.parent.addEventListener("afterprint", () => [hiding, copy].forEach((node) => node.remove()));
}

export async function render() {
  try {
    await Promise.all([attach("link", { rel: "stylesheet", href: "view.css" }), attach("script", { src: "plotly.js" })]);
  } catch {
    fill(document.body, "The Fronts tab needs the package plotly in TensorBoard's environment.");
    return;
  }
  const feed = new Feed();
  printWithHost(feed.view, document.querySelector("link").sheet);
  const host = window.parent.document.body;
  const followTheme = () => feed.view.setTheme(host.classList.contains("dark-mode"));
  new MutationObserver(followTheme).observe(host, { attributeFilter: ["class"] });
  followTheme();
  for (;;) {
    if (!document.hidden && document.body.offsetWidth) await feed.refresh();
    await new Promise((resolve) => setTimeout(resolve, feed.signature === undefined ? POLL_MS / 10 : POLL_MS));
  }
}
