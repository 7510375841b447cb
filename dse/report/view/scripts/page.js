// Feeds the view from the data in report.html.

const data = JSON.parse(document.getElementById("data").textContent);
const view = new FrontsView({ address: new Address(window), budget: data.budget, title: data.title });
const darkScheme = matchMedia("(prefers-color-scheme: dark)");
darkScheme.addEventListener("change", () => view.setTheme(darkScheme.matches));
view.setTheme(darkScheme.matches);

// A run's own page has its pulse as the file was read. A report has each run's from when it was written.
const { pulse } = document.documentElement.dataset;
const ownPulse = pulse && { text: pulse, read_at: performance.timeOrigin / 1000 };
view.setRuns(data.views.map((parts, id) => ({ ...parts.run, id, parts, selectedAtFirst: true, life: lifeOf(parts.run, ownPulse || parts.run.pulse) })));
