// Polls the statistics and shows them.

import { showAdvice } from "./advice.js";
import { call } from "./api.js";
import { drawRate, drawRatio, hitRatio, results, total } from "./chart.js";
import { byId, bytes, count, el, percent, plural, show } from "./view.js";

const interval = 2000;
const history = 10 * 60e3;
const shownReasons = 6;

let samples = [];
let previous = null;
let advice = {};

function record(requests) {
  const now = performance.now();
  // Counters that went back belong to a Caddy that has restarted.
  if (previous && results.every((name) => (requests[name] ?? 0) >= (previous.requests[name] ?? 0))) {
    const sample = { from: previous.time, to: now };
    for (const name of results) {
      sample[name] = ((requests[name] ?? 0) - (previous.requests[name] ?? 0)) / ((now - previous.time) / 1000);
    }
    samples.push(sample);
  }
  samples = samples.filter((s) => s.to > now - history);
  previous = { time: now, requests };
}

function drawCharts() {
  drawRatio(byId("ratio-chart"), samples);
  drawRate(byId("rate-chart"), samples);
}

function showTraffic(requests) {
  const latest = samples.at(-1);
  const ratio = (counts) => (Number.isNaN(hitRatio(counts)) ? "–" : percent(hitRatio(counts)));
  byId("ratio").textContent = ratio(latest ?? {});
  byId("ratio-note").textContent = total(requests)
    ? `${ratio(requests)} since Caddy started\n${plural(total(requests), "request", "requests")}`
    : "No requests yet";
  const rate = (n) => (n > 0 && n < 10 ? n.toFixed(1) : count(n));
  byId("rate").textContent = latest ? rate(total(latest)) : "–";
  byId("legend").replaceChildren(...results.map((name) => el("li", name, name, el("b", "", rate(latest?.[name] ?? 0)))));
  drawCharts();
}

function meter(share, tone) {
  const bar = el("div", tone);
  bar.style.width = percent(Math.min(1, share || 0));
  return el("div", "meter", bar);
}

function showStores({ stores, cache, purge }) {
  byId("stores").replaceChildren(...stores.map((s) => el("div", "gauge",
    el("span", "", el("b", "", s.name), el("span", "aside", ` ${s.kind}`)),
    el("span", "aside", s.max_bytes ? `${bytes(s.bytes)} of ${bytes(s.max_bytes)}` : bytes(s.bytes)),
    meter(s.bytes / s.max_bytes, "hit"),
    el("span", "aside", [
      plural(s.entries, "entry", "entries"),
      `${count(s.evictions)} evicted`,
      s.errors && plural(s.errors, "error", "errors"),
      s.scanning && "still scanning",
    ].filter(Boolean).join(" · ")),
  )));
  const counters = {
    "Collapsed": cache.collapsed,
    "Revalidated": cache.revalidated,
    "Fetching": cache.fetching,
    "Purges": purge.purges,
    "Purge records": Object.values(purge.records ?? {}).reduce((a, b) => a + b, 0),
    "Storage errors": cache.storage_errors + purge.journal_errors,
  };
  byId("counters").replaceChildren(...Object.entries(counters).map(([name, n]) => el("div", "", el("dt", "", name), el("dd", "", count(n)))));
}

// showReasons keeps its rows from one poll to the next, and with them the focus
// and whichever advice is open.
function showReasons({ refusals, bypasses }) {
  const list = (counts, tone) => Object.entries(counts ?? {}).filter(([, n]) => n > 0).map(([reason, n]) => ({ reason, n, tone }));
  const top = [...list(refusals, "miss"), ...list(bypasses, "bypass")].sort((a, b) => b.n - a.n).slice(0, shownReasons);
  const box = byId("reasons");
  const rows = top.map(({ reason, n, tone }) => {
    const id = `reason-${tone}-${reason}`;
    const row = byId(id) ?? el("details", "", el("summary", "gauge"), el("p", "aside", advice[reason] ?? ""));
    row.id = id;
    row.firstChild.replaceChildren(
      el("span", "name", reason, el("span", "aside", tone === "bypass" ? " bypass" : "")),
      el("span", "aside", count(n)),
      meter(n / top[0].n, tone),
    );
    return row;
  });
  if (!rows.length) rows.push(el("p", "empty", "No response has been refused."));
  if (rows.length !== box.children.length || rows.some((row, i) => row !== box.children[i])) box.replaceChildren(...rows);
}

function showStale(counts) {
  const parts = Object.entries(counts).sort((a, b) => b[1] - a[1]).map(([reason, n]) => `${count(n)} ${reason}`);
  if (parts.length) show(byId("stale"), "aside", `Served stale: ${parts.join(" · ")}`);
  else byId("stale").hidden = true;
}

function showCluster(cluster) {
  if (!cluster) byId("cluster").hidden = true;
  else if (cluster.connected) show(byId("cluster"), "pill", `Cluster of ${plural(cluster.live, "node", "nodes")}`);
  else show(byId("cluster"), "pill bad", `Redis is unreachable, ${plural(cluster.outbox, "purge", "purges")} queued`);
}

async function poll() {
  try {
    const stats = await call("stats");
    record(stats.cache.requests ?? {});
    showTraffic(stats.cache.requests ?? {});
    showStores(stats);
    showReasons(stats.cache);
    showStale(stats.cache.stale ?? {});
    showAdvice(stats.advice ?? []);
    showCluster(stats.cluster);
    show(byId("link"), "pill good", "Live");
    byId("alert").hidden = true;
  } catch (error) {
    previous = null;
    show(byId("link"), "pill bad", "Offline");
    show(byId("alert"), "notice bad", error.message);
  }
  setTimeout(poll, interval);
}

export async function startOverview() {
  addEventListener("resize", drawCharts);
  drawCharts();
  advice = await fetch("advice.json").then((response) => response.json()).catch(() => ({}));
  await poll();
}
