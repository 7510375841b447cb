// The plot as an SVG that stands alone, for files and for paper: on white, with a title and a legend.

const FIGURE = { width: 800, plotHeight: 480, edge: 12, line: 19, fontSize: 13, warningInk: "#b42318" };

/** `title` is the report's own, if it has one. */
function figureOf(screenScene, looks, title) {
  const scene = { ...screenScene, theme: "light" };
  const { width, plotHeight, edge, line, fontSize } = FIGURE;
  const { series, remark } = seriesOf(scene);
  const ruler = Object.assign(element("canvas").getContext("2d"), { font: `${fontSize}px ${FONT}` });
  const widthOf = (text) => ruler.measureText(text).width;
  const nodes = [];
  let [x, y] = [edge, edge + fontSize];
  const newLine = () => ([x, y] = [edge, y + line]);
  const write = (text, style = {}) => {
    for (const piece of brokenLines(text, (piece) => x + widthOf(piece) <= width - edge)) {
      nodes.push(svgElement("text", { x, y, ...style }, piece));
      y += line;
    }
    x = edge;
  };
  const key = ({ colour, dash }, text) => {
    if (x > edge && x + 36 + widthOf(text) > width - edge) newLine();
    const stroke = { stroke: colour.light, "stroke-width": 2.5, "stroke-dasharray": dash !== "solid" && dash };
    nodes.push(svgElement("path", { d: `M${x} ${y - 4}h30`, ...stroke }));
    x += 36;
  };

  const { runs } = looks;
  const warning = targetsWarning(runs);
  if (title) write(title);
  write([!title && runs.length === 1 && `${runs[0].name}: ${runs[0].title}.`, `${plotTitle(runs)}.`].filter(Boolean).join(" "));
  if (warning) write(warning, { fill: FIGURE.warningInk });
  nodes.push(svgElement("g", { transform: `translate(0 ${y - fontSize})` }, plotNodes(series, scene)));
  y += plotHeight + 4;
  for (const users of looks.shownLoads) {
    const text = `U = ${users}`;
    key(looks.ofLoad(users), text);
    nodes.push(svgElement("text", { x, y }, text));
    x += widthOf(text) + 18;
  }
  newLine();
  for (const run of runs.length > 1 ? runs : []) {
    const text = warning ? `${run.name} (${run.loss_name}): ${run.title}` : `${run.name}: ${run.title}`;
    key(looks.of(run), text);
    write(text);
  }
  write([...markerMeanings(scene), remark, ...runs.flatMap((run) => run.notes.map((note) => `${run.name}: ${note}`))].filter(Boolean).join(" "));

  const size = { width, height: y - line + edge };
  const style = { "font-family": FONT, "font-size": fontSize, fill: INKS.light.text };
  return svgElement("svg", { ...size, viewBox: `0 0 ${width} ${size.height}`, ...style }, svgElement("rect", { ...size, fill: "#fff" }), nodes);
}

const plotTitle = (runs) => `Power against ${targetsOf(runs).join(" and ") || "SNR loss"}`;

function markerMeanings({ curves, budget, showSearch, showDominated }) {
  return [
    showSearch && curves.some(({ grid, search }) => grid && search) && "Open markers: the search's front.",
    showDominated && "Pale dots: dominated designs.",
    budget !== null && `Bold rings: the cheapest designs within ${budget} dB, with 95% intervals.`,
  ];
}

/** Without promises, since a browser that is about to print waits for none. */
function plotNodes(series, scene) {
  const plot = document.body.appendChild(element("div", { style: "position: fixed; left: -9999px" }));
  const layout = { ...layoutOf(scene), width: FIGURE.width, height: FIGURE.plotHeight };
  Plotly.newPlot(plot, series.map(({ trace }) => trace), layout, { staticPlot: true }).finally(() => Plotly.purge(plot));
  const svg = new DOMParser().parseFromString(Plotly.Snapshot.toSVG(plot), "image/svg+xml").documentElement;
  plot.remove();
  // In TensorBoard's frame, Plotly puts the server's address before each reference.
  for (const node of svg.querySelectorAll("[clip-path]")) node.setAttribute("clip-path", `url(${node.getAttribute("clip-path").match(/#[\w-]+/)})`);
  return [...svg.childNodes];
}

/** Break at spaces, and within a word only if it fills a line. XML cannot hold control characters. */
function brokenLines(text, fits) {
  const lines = [""];
  for (const word of text.replace(/[\p{Cc}\p{Cs}\ufffe\uffff]/gu, " ").split(/(?<= )/)) {
    for (const piece of fits(word) ? [word] : word) {
      if (!fits(lines.at(-1) + piece)) lines.push("");
      lines[lines.length - 1] += piece;
    }
  }
  return lines;
}
