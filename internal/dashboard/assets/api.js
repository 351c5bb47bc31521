// Calls the admin API through the relay.

// The token leaves the address bar, so that it is not bookmarked or shown on a
// shared screen, and stays with this tab, so that a reload works.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }
}
takeToken();
addEventListener("hashchange", takeToken);

// call returns a route's answer, or throws an Error fit to show. A body makes it a POST.
export async function call(route, body) {
  let response;
  try {
    response = await fetch(`respcache/${route}`, {
      method: body ? "POST" : "GET",
      body: body && JSON.stringify(body),
      headers: { Authorization: `Bearer ${encodeURIComponent(sessionStorage.getItem("token"))}` },
    });
  } catch {
    throw new Error("The dashboard's server does not answer. Run caddy respcache ui again and open its new link.");
  }
  const answer = await response.json().catch(() => null);
  if (!response.ok || !answer) throw new Error(answer?.error ?? `Unexpected answer, status ${response.status}.`);
  return answer;
}
