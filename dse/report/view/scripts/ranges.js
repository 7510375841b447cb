// The part of the plane that is in view: {x: [left, right], y: [bottom, top]}, in dB and in decades of watts.

const placeOf = (designs, index) => ({ x: designs.loss_db[index], y: Math.log10(designs.power_w[index]) });
const byAxis = (make) => ({ x: make("x"), y: make("y") });
const span = ([low, high]) => high - low;

/** Return how far across and how far up a place is, from 0 to 1 if it is in view. */
const sharesOf = (ranges, place) => byAxis((axis) => (place[axis] - ranges[axis][0]) / span(ranges[axis]));
const isInView = (ranges, place) => Object.values(sharesOf(ranges, place)).every((share) => share >= 0 && share <= 1);
const centreOf = (ranges) => byAxis((axis) => ranges[axis][0] + span(ranges[axis]) / 2);

/** Return the ranges around `centre`, `scale` times as wide. */
const around = (ranges, centre, scale = 1) => byAxis((axis) => [-0.5, 0.5].map((side) => centre[axis] + side * scale * span(ranges[axis])));
const panned = (ranges, shares) => byAxis((axis) => ranges[axis].map((end) => end + shares[axis] * span(ranges[axis])));

const FULLEST = 0.8; // the share of an axis that the kept places may fill
const LEAST_ZOOM = 1.1; // a smaller step would look like none

/** Return ranges half as wide, or as wide as the `kept` values of each axis need. Return null if that is no closer. */
function closerAround(ranges, kept) {
  const closer = byAxis((axis) => {
    const [low, high] = ranges[axis];
    const ends = [Math.min(...kept[axis]), Math.max(...kept[axis])];
    const width = clamped(span(ends) / FULLEST, span(ranges[axis]) / 2, span(ranges[axis]));
    const start = clamped(ends[0] + span(ends) / 2 - width / 2, low, high - width);
    return [start, start + width];
  });
  return ["x", "y"].some((axis) => span(ranges[axis]) > LEAST_ZOOM * span(closer[axis])) ? closer : null;
}

/** Beyond these limits, the axes cannot be drawn. */
const canBeDrawn = ({ x, y }) => [x, y].every((ends) => ends.length === 2 && span(ends) > 1e-9) && span(x) < 1e9 && y.every((end) => Math.abs(end) < 100);

/** Show each front's best end and the budget, but not the long tails of high loss. */
function homeRanges(curves, budget) {
  const least = leastLosses(curves);
  if (!least.length) return { x: [0, 3], y: [-1, 1] };
  const lowest = Math.min(...least);
  const left = Math.min(lowest > 1 ? lowest : Math.min(0, lowest), budget ?? Infinity);
  const right = Math.max(3, Math.max(...least) + 1, (budget ?? 0) + 0.3);
  const decades = curves.flatMap(({ front }) => front.filter((c) => c.loss_db <= right && c.power_w > 0).map((c) => Math.log10(c.power_w)));
  return { x: [left - 0.03 * (right - left), right], y: [Math.min(...decades) - 0.1, Math.max(...decades) + 0.12] };
}
