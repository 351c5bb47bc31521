// Builds elements and formats values. Text only ever becomes text nodes.

export const byId = (id) => document.getElementById(id);

export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function show(node, className, text) {
  node.className = className;
  if (node.textContent !== text) node.textContent = text; // Screen readers announce each change.
  node.hidden = false;
}

// visible spells out the characters with which a stranger could hide or reorder text.
export const visible = (text) => text.replace(/[\p{Cc}\p{Cf}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);

export const count = (n) => Math.round(n).toLocaleString("en");

export const plural = (n, one, many) => `${count(n)} ${n === 1 ? one : many}`;

export const percent = (share) => `${(100 * share).toFixed(1)}%`;

export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  const value = n / 1024 ** power;
  return `${Number(value.toFixed(value < 10 ? 1 : 0))} ${units[power]}`;
}

export function duration(seconds) {
  const s = Math.round(seconds);
  for (const [size, unit, subsize, subunit] of [[86400, "d", 3600, "h"], [3600, "h", 60, "m"], [60, "m", 1, "s"]]) {
    const rest = Math.floor((s % size) / subsize);
    if (s >= size) return `${Math.floor(s / size)}${unit}${rest ? ` ${rest}${subunit}` : ""}`;
  }
  return `${s}s`;
}
