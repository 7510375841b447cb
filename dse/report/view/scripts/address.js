// The reader's choices, kept after the address's # so that a reload or a sent link shows the same.
//
//   budget       undefined until someone sets it, and null while its field holds no number
//   zoom         the ranges, or null for those that fit the fronts
//   drag         "zoom" or "pan". Without one, a drag zooms at first and pans once the plot is zoomed.
//   seats, off   the runs that are switched on and off (selection.js), each null unless given
//   base         the id of the run that ratios of power are against, as text
//   hiddenLoads, showGrid, showSearch, showDominated

const LAYERS = { showGrid: ["grid", true], showSearch: ["search", true], showDominated: ["dominated", false] };
const KEYS = ["budget", "x", "y", "drag", "hide", "runs", "off", "base", ...Object.values(LAYERS).map(([key]) => key)];
// Browsers refuse a page that changes its address all the time. This allows a burst, and 90 writes in any 30 s.
const WRITES = { burst: 30, everyMs: 500 };

class Address {
  /** `host` is the window with the address bar. Our keys start with `prefix`, and what else is there stays. */
  constructor(host, prefix = "") {
    Object.assign(this, { host, prefix, busyUntil: 0 });
  }

  /** What cannot be read is taken as not given. */
  read() {
    clearTimeout(this.later);
    const given = new URLSearchParams(this.host.location.hash.slice(1));
    const get = (key) => given.get(this.prefix + key) ?? "";
    const numbers = (key) => get(key).split("_").map(readNumber).filter((number) => number !== null);
    const zoom = byAxis(numbers);
    const layers = Object.entries(LAYERS).map(([name, [key, usual]]) => [name, get(key) === (usual ? "off" : "on") ? !usual : usual]);
    return {
      budget: readNumber(get("budget")) ?? undefined,
      zoom: canBeDrawn(zoom) ? zoom : null,
      drag: ["zoom", "pan"].find((drag) => drag === get("drag")),
      seats: readList(get("runs")),
      off: readList(get("off")),
      base: get("base"),
      hiddenLoads: numbers("hide"),
      ...Object.fromEntries(layers),
    };
  }

  write(state) {
    clearTimeout(this.later);
    if (this.busyUntil - performance.now() > (WRITES.burst - 1) * WRITES.everyMs) {
      this.later = setTimeout(() => this.write(state), 100);
      return;
    }
    const { budget, zoom, drag, seats, off, base, hiddenLoads } = state;
    const layers = Object.entries(LAYERS).map(([name, [key, usual]]) => [key, state[name] === usual ? "" : usual ? "off" : "on"]);
    const ranges = byAxis((axis) => zoom?.[axis].join("_"));
    const values = { budget, ...ranges, drag, hide: hiddenLoads.join("_"), base, runs: listText(seats), off: listText(off) };
    const ours = [...Object.entries(values), ...layers].filter(([, value]) => (value ?? "") !== "");
    const others = this.host.location.hash.slice(1).split("&").filter((item) => item && !KEYS.some((key) => item.startsWith(`${this.prefix}${key}=`)));
    const url = new URL(this.host.location);
    url.hash = [...others, ...ours.map(([key, value]) => `${this.prefix}${key}=${encodeURIComponent(value)}`)].join("&");
    if (url.href === this.host.location.href) return;
    this.host.history.replaceState(this.host.history.state, "", url);
    this.busyUntil = Math.max(this.busyUntil, performance.now()) + WRITES.everyMs;
  }
}

const listText = (list) => list && JSON.stringify(list);

function readList(text) {
  try {
    const list = JSON.parse(text);
    return Array.isArray(list) ? list : null;
  } catch {
    return null;
  }
}
