// Draws the two charts. A sample is {from, to, hit, stale, miss, bypass}: a span
// of time in milliseconds, and the requests a second during it.

import { duration } from "./view.js";

export const results = ["hit", "stale", "miss", "bypass"];

export const total = (counts) => results.reduce((sum, name) => sum + (counts[name] ?? 0), 0);

// hitRatio leaves out bypasses, which could never be hits. It is NaN without requests.
export function hitRatio({ hit = 0, stale = 0, miss = 0 }) {
  return (hit + stale) / (hit + stale + miss);
}

function add(svg, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
}

// axes clears a chart, draws its grid, and returns the place of a time and value.
function axes(svg, samples, top, label) {
  const { width, height } = svg.getBoundingClientRect();
  const left = 40, right = width - 2, ceiling = 8, floor = height - 22;
  const now = samples.at(-1)?.to ?? 0;
  const span = Math.max(1, Math.ceil((now - (samples[0]?.to ?? 0)) / 60e3)) * 60e3;
  const place = (time, value) => [right - ((now - time) / span) * (right - left), floor - (value / top) * (floor - ceiling)];
  svg.replaceChildren();
  for (const share of [0, 0.5, 1]) {
    const [x, y] = place(now - span * share, top * share);
    add(svg, "line", { x1: left, x2: right, y1: y, y2: y });
    add(svg, "text", { x: left - 8, y: y + 4, "text-anchor": "end" }, label(top * share));
    add(svg, "text", { x, y: height - 4, "text-anchor": ["end", "middle", "start"][share * 2] },
      share ? `${duration((span * share) / 1000)} ago` : "now");
  }
  return place;
}

// runs splits the samples wherever nothing is known, so that no line crosses a gap.
function runs(samples) {
  const found = [];
  samples.forEach((sample, i) => {
    if (sample.from !== samples[i - 1]?.to) found.push([]);
    found.at(-1).push(sample);
  });
  return found;
}

export function drawRatio(svg, samples) {
  const place = axes(svg, samples, 1, (share) => `${100 * share}%`);
  for (const run of runs(samples.filter((s) => !Number.isNaN(hitRatio(s))))) {
    const line = run.map((s) => place(s.to, hitRatio(s)));
    add(svg, "polygon", { class: "area hit", points: [place(run[0].to, 0), ...line, place(run.at(-1).to, 0)].join(" ") });
    add(svg, "polyline", { class: "trace hit", points: [line[0], ...line].join(" ") });
  }
}

export function drawRate(svg, samples) {
  const peak = Math.max(1, ...samples.map(total));
  const unit = 10 ** Math.floor(Math.log10(peak));
  const top = unit * [1, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= peak);
  const place = axes(svg, samples, top, new Intl.NumberFormat("en", { notation: "compact" }).format);
  for (const run of runs(samples)) {
    let below = run.map(() => 0);
    for (const name of results) {
      const above = run.map((s, i) => below[i] + s[name]);
      const edge = (values) => run.map((s, i) => place(s.to, values[i]));
      add(svg, "polygon", { class: `band ${name}`, points: [...edge(above), ...edge(below).reverse()].join(" ") });
      below = above;
    }
  }
}
