// Keeps the page up to date. Everything else works without it.
"use strict";

const POLL_MS = 1000;
// Long enough that a click which was meant for one button does not land on its successor.
const STEADY_MS = 800;
const PLACE = "nzbox-place";
const main = document.querySelector("main");
const place = new URL(".", location).pathname;

function showLocalTimes(root) {
  for (const time of root.querySelectorAll("time")) {
    const when = new Date(time.dateTime);
    const day = when.toDateString() === new Date().toDateString() ? {} : { day: "numeric", month: "short" };
    time.textContent = when.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit" });
    time.title = when.toLocaleString();
  }
}

// The browser parses the reply, so no string is ever turned into markup here.
function load(url, responseType) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { onerror: reject, ontimeout: reject });
    request.open("GET", url);
    Object.assign(request, { responseType, timeout: 30000, onload: () => resolve(request) }).send();
  });
}

function update(region, fresh) {
  const focus = region.contains(document.activeElement) && document.activeElement.id;
  const isAtEnd = region.scrollTop + region.clientHeight >= region.scrollHeight - 20;
  region.replaceChildren(...fresh.childNodes);
  if (isAtEnd) region.scrollTop = region.scrollHeight;
  if (focus) document.getElementById(focus)?.focus({ preventScroll: true });
  if ("steady" in region.dataset) region.steadyAt = Date.now() + STEADY_MS;
}

async function refresh() {
  const stamp = await load("stamp", "text");
  if (stamp.status === 401) return location.reload();
  if (stamp.status !== 200 || stamp.response === main.dataset.stamp) return;
  const page = (await load(location.href, "document")).response;
  showLocalTimes(page);
  for (const region of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(region.id);
    if (fresh && fresh.innerHTML !== region.innerHTML) update(region, fresh);
  }
  document.title = page.title;
  main.dataset.stamp = page.querySelector("main").dataset.stamp;
}

async function poll() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(poll, POLL_MS);
}

// The address without a session's place leads to the last one that this browser had.
function findPlace() {
  const known = localStorage.getItem(PLACE);
  localStorage.removeItem(PLACE);
  if (known && known !== place && known.startsWith(place)) location.replace(location.origin + known);
  else if (known && known !== place) localStorage.setItem(PLACE, known);
}

document.addEventListener("submit", (event) => {
  if (event.target.closest("[data-steady]")?.steadyAt > Date.now()) event.preventDefault();
  else event.submitter?.setAttribute("aria-busy", "true");
});

showLocalTimes(document);
document.getElementById("sign-in")?.submit();
if (document.querySelector("[data-live]")) setTimeout(poll, POLL_MS);
if (document.getElementById("signed-out")) findPlace();
else if (main.dataset.stamp) localStorage.setItem(PLACE, place);
