// Feeds the view from the data in report.html.

const data = JSON.parse(document.getElementById("data").textContent);
const view = new FrontsView({ budget: data.budget });
const darkScheme = matchMedia("(prefers-color-scheme: dark)");
darkScheme.addEventListener("change", () => view.setTheme(darkScheme.matches));
view.setTheme(darkScheme.matches);
view.setRuns(data.views.map((parts, id) => ({ ...parts.run, id, parts, selectedAtFirst: true })));
