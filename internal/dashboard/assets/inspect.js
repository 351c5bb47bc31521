// The entry search and the explanation of one URL.

import { adviceItem } from "./advice.js";
import { call } from "./api.js";
import { byId, bytes, count, duration, el, plural, visible } from "./view.js";

const pageSize = 10;
const shownTags = 6;
const shownVariants = 3;
// A selective filter on a large store gives many empty pages; this many are skipped at a click.
const pagesAtOnce = 50;

let filter = {};
let cursors = [""]; // of each page up to the one shown
let nextCursor = "";
// Each counts its requests, so that a late answer can't replace a newer one.
let searches = 0;
let explanations = 0;

function action(className, text, title, act) {
  const button = el("button", className, visible(text));
  button.title = title;
  button.addEventListener("click", act);
  return button;
}

function tagButtons(tags, limit) {
  const buttons = tags.slice(0, limit).map((tag) => action("tag", tag, `List the entries tagged ${visible(tag)}`, () => {
    const form = byId("search");
    form.reset();
    form.elements.tag.value = /[\s,]|^".*"$/.test(tag) ? JSON.stringify(tag) : tag; // as a Cache-Groups name is written
    form.requestSubmit();
  }));
  return tags.length > limit ? [...buttons, el("span", "aside", `+${count(tags.length - limit)}`)] : buttons;
}

function urlButton(url) {
  return action("url", url, "Explain this URL", () => {
    const form = byId("explain");
    form.elements.url.value = url;
    form.requestSubmit();
    form.scrollIntoView({ block: "nearest" });
  });
}

function table(entries, tagLimit) {
  const variant = (e) => [e.encoding, e.vary?.length && `by ${e.vary.join(", ")}`].filter(Boolean).join(" ") || "–";
  const columns = [
    ["URL", "text", (e) => [urlButton(e.url), e.note ? el("p", "aside", visible(e.note)) : ""]],
    ["State", "", (e) => [el("span", `pill ${e.state}`, e.state)]],
    ["Status", "number", (e) => [e.status]],
    ["Size", "number", (e) => [bytes(e.size)]],
    ["Age", "number", (e) => [duration(e.age)]],
    ["Fresh for", "number", (e) => [e.state === "fresh" ? duration(e.ttl) : "–"]],
    ["Variant", "text", (e) => [visible(variant(e))]],
    ["Tags", "text", (e) => tagButtons(e.tags ?? [], tagLimit)],
  ];
  return el("div", "scroll", el("table", "",
    el("thead", "", el("tr", "", ...columns.map(([name, style]) => el("th", style, name)))),
    el("tbody", "", ...entries.map((e) => el("tr", "", ...columns.map(([, style, cell]) => el("td", style, ...cell(e)))))),
  ));
}

// search shows the current page again.
export async function search() {
  const turn = ++searches;
  const entries = [];
  let cursor = cursors.at(-1);
  let content;
  try {
    for (let pages = 0; pages < pagesAtOnce && entries.length < pageSize && turn === searches; pages++) {
      const page = await call(`entries?${new URLSearchParams({ ...filter, cursor, limit: pageSize - entries.length })}`);
      entries.push(...page.entries);
      cursor = page.next_cursor ?? "";
      if (!cursor) break;
    }
    content = entries.length ? table(entries, shownTags) : el("p", "empty", cursor ? "Nothing so far. Next searches on." : "No entries match.");
  } catch (error) {
    cursor = "";
    content = el("p", "notice bad", error.message);
  }
  if (turn !== searches) return;
  nextCursor = cursor;
  byId("entries").replaceChildren(content);
  byId("page-note").textContent = `Page ${cursors.length}, ${plural(entries.length, "entry", "entries")}`;
  byId("previous").disabled = cursors.length === 1;
  byId("next").disabled = !cursor;
}

function explanation({ summary, entries, advice = [], last_refusal: refusal }) {
  const when = (time) => new Date(time).toLocaleString();
  const tone = !advice.length && entries?.some((e) => e.state === "fresh") ? "good" : entries?.length || advice.length || refusal ? "warn" : "";
  const parts = [el("p", `notice ${tone}`, visible(summary))];
  if (refusal) {
    const status = refusal.status ? `, status ${refusal.status}` : "";
    parts.push(el("p", "", el("span", "pill warn", refusal.reason), " ",
      summary.includes(refusal.advice) ? "" : `${refusal.advice} `,
      el("span", "aside", `Last refused ${when(refusal.time)}${status}.`)));
  }
  parts.push(...advice.map(adviceItem));
  if (entries?.length > shownVariants) {
    parts.push(el("details", "", el("summary", "", `${count(entries.length)} variants`), table(entries, 100)));
  } else if (entries?.length) parts.push(table(entries, 100));
  const purges = (entries ?? []).flatMap((e) => e.purges ?? []).map((p) =>
    `Covered by a ${p.soft ? "soft" : "hard"} purge of ${p.scope} ${visible(p.selector ?? "")} (generation ${p.generation}, ${when(p.time)}).`);
  return [...parts, ...[...new Set(purges)].map((text) => el("p", "aside", text))];
}

async function explain(url) {
  const turn = ++explanations;
  const parts = await call(`explain?${new URLSearchParams({ url })}`).then(explanation).catch((error) => [el("p", "notice bad", error.message)]);
  if (turn === explanations) byId("explanation").replaceChildren(...parts);
}

export function startInspect() {
  byId("explain").addEventListener("submit", (event) => {
    event.preventDefault();
    explain(event.target.elements.url.value);
  });
  byId("search").addEventListener("submit", (event) => {
    event.preventDefault();
    filter = Object.fromEntries([...new FormData(event.target)].map(([name, value]) => [name, value.trim()]));
    cursors = [""];
    search();
  });
  byId("next").addEventListener("click", () => {
    if (cursors.at(-1) !== nextCursor) cursors.push(nextCursor);
    search();
  });
  byId("previous").addEventListener("click", () => {
    if (cursors.length > 1) cursors.pop();
    search();
  });
  search();
}
