// Advice from real traffic, for one URL or for all sites.

import { byId, el, plural, visible } from "./view.js";

export function adviceItem(a) {
  const more = a.pages > 1 ? ` and ${plural(a.pages - 1, "other page", "other pages")}` : "";
  return el("div", "advice",
    el("p", "", el("b", "", visible(a.problem)), " ", el("span", "aside", visible(a.url + more))),
    el("p", "", visible(a.cure)),
    a.caddyfile ? el("code", "", visible(a.caddyfile)) : "",
  );
}

// showAdvice keeps the nodes that have not changed, so that a poll does not undo a selection.
export function showAdvice(list) {
  const box = byId("advice");
  box.parentElement.hidden = !list.length;
  list.map(adviceItem).forEach((item, i) => {
    const old = box.children[i];
    if (!old) box.append(item);
    else if (old.lastChild.textContent !== item.lastChild.textContent || old.children[1].textContent !== item.children[1].textContent) old.replaceWith(item);
    else if (!old.firstChild.isEqualNode(item.firstChild)) old.firstChild.replaceWith(item.firstChild);
  });
  while (box.children.length > list.length) box.lastChild.remove();
}
