// The purge form.

import { call } from "./api.js";
import { byId, plural, show } from "./view.js";

const scopes = {
  urls: { one: "URL", many: "URLs", hint: "One URL a line:\nhttps://example.com/about" },
  prefixes: { one: "prefix", many: "prefixes", hint: "One prefix a line:\nexample.com/blog" },
  hosts: { one: "host", many: "hosts", hint: "One host a line:\nexample.com" },
  tags: { one: "tag", many: "tags", hint: "One tag a line:\nproduct-42" },
  all: { hint: "Every entry of every site." },
};

// startPurge calls done after each purge.
export function startPurge(done) {
  const form = byId("purge"), dialog = byId("confirm"), result = byId("purge-result");
  const { scope, selectors, soft } = form.elements;

  async function send(request, what) {
    const button = form.querySelector("button");
    const verb = soft.checked ? "Soft-purged" : "Purged";
    button.disabled = true;
    try {
      const answer = await call("purge", { ...request, soft: soft.checked });
      const nodes = answer.nodes ? ` on ${answer.nodes.applied} of ${answer.nodes.live} nodes` : "";
      const pending = answer.pending ? ` Still pending: ${answer.pending}` : "";
      show(result, `notice ${pending ? "warn" : "good"}`, `${verb} ${what}${nodes}.${pending}`);
      done();
    } catch (error) {
      show(result, "notice bad", error.message);
    }
    button.disabled = false;
  }

  function fitScope() {
    selectors.disabled = scope.value === "all";
    selectors.placeholder = scopes[scope.value].hint;
  }
  fitScope();
  form.addEventListener("change", fitScope);

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    result.hidden = true;
    if (scope.value === "all") {
      dialog.showModal();
      return;
    }
    const lines = selectors.value.split("\n").map((line) => line.trim()).filter(Boolean);
    const { one, many } = scopes[scope.value];
    send({ [scope.value]: lines }, plural(lines.length, one, many));
  });
  byId("confirm-no").addEventListener("click", () => dialog.close());
  byId("confirm-yes").addEventListener("click", () => {
    dialog.close();
    send({ all: true }, "everything");
  });
}
