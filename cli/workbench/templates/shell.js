// The token has become a cookie, and must not be copied along with the address.
const here = new URL(location);
if (here.searchParams.has("token")) {
  here.searchParams.delete("token");
  history.replaceState(null, "", here);
}
for (const entry of document.querySelectorAll("#menu a")) if (entry.pathname === location.pathname) entry.ariaCurrent = "page";

// Say how long an answer has taken, once it is long enough to notice.
let clock;
function working(isWorking) {
  clearInterval(clock);
  byId("working").replaceChildren();
  document.body.classList.remove("working");
  const began = Date.now();
  const tick = () => {
    document.body.classList.add("working");
    if (!byId("working").firstChild) byId("working").append("Working… ", element("span", { "aria-hidden": true }));
    byId("working").lastChild.textContent = `${Math.round((Date.now() - began) / 1000)} s`;
  };
  if (isWorking) clock = setInterval(tick, 500);
}
window.navigation?.addEventListener("navigate", (event) => {
  const staysHere = event.destination.sameDocument || event.downloadRequest !== null || new URL(event.destination.url).pathname.endsWith("/download");
  if (!staysHere) working(true);
});
addEventListener("pageshow", ({ persisted }) => persisted && working(false));
