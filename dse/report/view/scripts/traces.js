// What Plotly draws. It reads markup in its texts, so it gets numbers only, and legends and tooltips are our own.
//
// A scene is {curves, budget, ranges, theme, showGrid, showSearch, showDominated}.
// A series is a trace with its points, and a point is {curve, designs, index, kind, x, y}.

const MAX_DOTS = 4000; // more would make SVG slow, and WebGL is often missing on remote desktops
const INKS = { light: { text: "#1c2024", quiet: "#636c76", rule: "#e4e7eb" }, dark: { text: "#ececec", quiet: "#b0b5bb", rule: "#484848" } };
const DOMINATED = "dominated"; // a point's kind
const FONT = "Helvetica, Arial, sans-serif";
const MARGIN = { l: 66, r: 14, t: 8, b: 46 }; // fixed, so that a place's pixel follows from the plot's size alone

/** Return the series from back to front, and a remark on the dominated designs if they need one. */
function seriesOf(scene) {
  const { curves, budget, ranges, theme } = scene;
  const dominated = scene.showDominated ? curves.map((curve) => dominatedPoints(curve, ranges)) : [];
  const dots = thinned(dominated, ranges);
  const series = [
    ...dots.map((points, i) => {
      const symbol = points.map((point) => (isPruned(point) ? "x" : curves[i].symbol));
      const size = points.map((point) => (isPruned(point) ? 5 : 3.5));
      const marker = { color: curves[i].colour[theme], symbol, size, opacity: 0.4, line: { width: 0 } };
      return withTrace(points, { name: "dominated", marker });
    }),
    ...curves.flatMap((curve) => frontSeries(curve, scene)),
    ...curves.flatMap((curve) => choiceSeries(curve, budget, theme)),
  ];
  const [drawn, all] = [dots, dominated].map(total);
  const remarks = [
    drawn < all && `${count(drawn)} dots stand for the ${count(all)} dominated designs in view.`,
    dots.flat().some(isPruned) && "Pale crosses were pruned after a few blocks, so their losses are rough.",
  ];
  return { series, remark: remarks.filter(Boolean).join(" ") };
}

const isPruned = ({ designs, index }) => designs.status[index] === "pruned";
const total = (lists) => lists.reduce((sum, list) => sum + list.length, 0);
const pointOf = (curve, { designs, index }, kind) => ({ curve, designs, index, kind, ...placeOf(designs, index) });

function withTrace(points, look) {
  const [x, y] = [points.map((point) => point.x), points.map(({ designs, index }) => designs.power_w[index])];
  return { points, trace: { type: "scatter", mode: "markers", x, y, ...look } };
}

function frontSeries(curve, { showGrid, showSearch, theme }) {
  const { grid, search, dash, symbol } = curve;
  const color = curve.colour[theme];
  const line = { mode: "lines+markers", line: { color, dash, width: 1.7, shape: "vh" }, marker: { color, symbol, size: 4.5 } };
  const open = { marker: { color, symbol: `${symbol}-open`, size: 8, opacity: 0.75, line: { width: 0.8 } } };
  const series = (designs, kind, look) => withTrace(frontOf(designs).map((choice) => pointOf(curve, choice, kind)), look);
  return [
    grid && showGrid && series(grid, "grid's front", line),
    search && showSearch && series(search, "search's front", grid ? open : line),
  ].filter(Boolean);
}

const choicePoint = (curve, choice) => pointOf(curve, choice, curve.provisional ? "cheapest so far" : "cheapest within the budget");
const isCheapest = (point) => point.kind.startsWith("cheapest");

function choiceSeries(curve, budget, theme) {
  const [choice, color] = [cheapestWithin(curve, budget), curve.colour[theme]];
  if (!choice) return [];
  const marker = { color, symbol: "circle-open-dot", size: 17, line: { width: 2.5 } };
  const error_x = { type: "data", array: [choice.loss_ci_db ?? 0], color, thickness: 1.2, visible: choice.loss_ci_db > 0 };
  return [withTrace([choicePoint(curve, choice)], { name: "choice", marker, error_x })];
}

function dominatedPoints(curve, ranges) {
  return curve.pools.flatMap((designs) => {
    const front = new Set(curve.front.filter((choice) => choice.designs === designs).map((choice) => choice.index));
    const indices = [...designs.loss_db.keys()].filter((index) => !front.has(index) && isInView(ranges, placeOf(designs, index)));
    return indices.map((index) => pointOf(curve, { designs, index }, DOMINATED));
  });
}

/** If the lists have too many points, keep one of each list for each cell of a raster. */
function thinned(lists, ranges) {
  for (let cells = 256; total(lists) > MAX_DOTS && cells > 1; cells = Math.floor(cells / 1.3)) {
    lists = lists.map((points) => {
      const taken = new Set();
      return points.filter((point) => {
        const { x, y } = sharesOf(ranges, point);
        const place = Math.floor(x * cells) * (cells + 1) + Math.floor(y * cells);
        return !taken.has(place) && taken.add(place);
      });
    });
  }
  return lists;
}

function layoutOf({ ranges, budget, theme }) {
  const { text, rule, quiet } = INKS[theme];
  const axis = { gridcolor: rule, zerolinecolor: rule, linecolor: quiet, showline: true, autorange: false };
  const decades = span(ranges.y);
  const budgetLine = { type: "line", x0: budget, x1: budget, yref: "paper", y0: 0, y1: 1, line: { color: quiet, width: 1.5, dash: "dot" } };
  return {
    font: { color: text, family: FONT, size: 13 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    margin: { ...MARGIN, autoexpand: false },
    showlegend: false,
    hovermode: false,
    xaxis: { ...axis, type: "linear", range: [...ranges.x], title: { text: "SNR loss (dB)" } },
    yaxis: { ...axis, type: "log", range: [...ranges.y], title: { text: "Power (W)" }, tickformat: "~g", ...(decades > 1.3 && decades < 5 && { dtick: "D2" }) },
    shapes: budget === null ? [] : [budgetLine],
  };
}
