// What all pages share: navigation, signing in, and keeping the present page current.

import { Refusal, get, hasToken, session, setToken } from "./api.js";
import { CHANGED } from "./controls.js";
import { byId, h, s, update } from "./dom.js";
import { listenForKeys, showKeys } from "./keys.js";
import { buildPage, buildsPage } from "./pages/builds.js";
import { clusterPage } from "./pages/cluster.js";
import { jobPage } from "./pages/job.js";
import { failedPage, jobsPage } from "./pages/jobs.js";
import { overviewPage, queuePage } from "./pages/queues.js";
import { schedulesPage } from "./pages/schedules.js";
import { workerPage, workersPage } from "./pages/workers.js";
import { workflowPage, workflowsPage } from "./pages/workflows.js";
import { banner, card, empty, heading, href } from "./components.js";

const REFRESH_MS = 2000;
/** A page that is slow to fetch waits this many times as long, so that it cannot load the engine. */
const DELAY_FACTOR = 10;
const MAX_DELAY_MS = 30_000;
const THEME_KEY = "headrace-theme";
const THEMES = ["auto", "light", "dark"];

/** @typedef {(route: Route) => Promise<Page>} Loader */
/** @type {{ path: string, label: string, key: string, icon: string, list: Loader, one?: Loader }[]} */
const SECTIONS = [
  { path: "queues", label: "Queues", key: "q", list: overviewPage, one: queuePage, icon: "M2 13l3.5-5 3 3L14 3" },
  { path: "jobs", label: "Jobs", key: "j", list: jobsPage, one: jobPage, icon: "M2.5 4h11M2.5 8h11M2.5 12h7" },
  { path: "failed", label: "Failed", key: "f", list: failedPage, icon: "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.5v.1" },
  { path: "workers", label: "Workers", key: "w", list: workersPage, one: workerPage, icon: "M2 2.5h12V7H2zM2 9h12v4.5H2zM4.5 4.7h.1M4.5 11.2h.1" },
  { path: "builds", label: "Builds", key: "b", list: buildsPage, one: buildPage, icon: "M8 1.5l6 3v7l-6 3-6-3v-7zM2 4.5l6 3 6-3M8 7.5v7" },
  { path: "workflows", label: "Workflows", key: "r", list: workflowsPage, one: workflowPage, icon: "M1.5 6h4v4h-4zM10.5 2h4v4h-4zM10.5 10h4v4h-4zM5.5 8H8M10.5 4H8v8h2.5" },
  { path: "schedules", label: "Schedules", key: "s", list: schedulesPage, icon: "M8 2a6 6 0 1 0 0 12A6 6 0 0 0 8 2zM8 5v3l2 1.5" },
  { path: "cluster", label: "Cluster", key: "c", list: clusterPage, icon: "M6 1.5h4v4H6zM1.5 10.5h4v4h-4zM10.5 10.5h4v4h-4zM7 5.5l-3.5 5M9 5.5l3.5 5M5.5 12.5h5" },
];

let timer = 0;
let latestRefresh = 0;
let live = true;
/** What the page now shows, so that an update can be told from a move to another page. */
let shown = "";

function currentRoute() {
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [first, ...rest] = path.split("/");
  const section = SECTIONS.find((section) => section.path === (first || "queues"));
  // Unlike decodeURIComponent, this does not throw on a stray percent sign.
  const name = new URLSearchParams(`name=${rest.join("/").replace(/[+&]/g, encodeURIComponent)}`).get("name") ?? "";
  return { section, route: { name, query: Object.fromEntries(new URLSearchParams(query)) } };
}

function drawNavigation() {
  const theme = localStorage.getItem(THEME_KEY) ?? THEMES[0];
  document.documentElement.dataset.theme = theme;
  const current = currentRoute().section;
  update(byId("sections"), SECTIONS.map((section) =>
    h("a", { href: href(section.path), "aria-current": section === current && "page" },
      s("svg", { viewBox: "0 0 16 16", "aria-hidden": "true" }, s("path", { d: section.icon })), section.label)));

  /** @type {(text: Child, change: () => unknown, style?: string) => HTMLElement} */
  const setting = (text, change, style) => h("button", { type: "button", class: style, onclick: () => (change(), refresh()) }, text);
  const name = session.caller?.name;
  update(byId("settings"), [
    setting(live ? "Live" : "Updates paused", () => (live = !live), `key ${live ? "completed" : "waiting"}`),
    setting(`Theme: ${theme}`, () => localStorage.setItem(THEME_KEY, THEMES[(THEMES.indexOf(theme) + 1) % THEMES.length])),
    setting(["Keyboard", h("kbd", { "aria-hidden": "true" }, "?")], () => showKeys(SECTIONS)),
    name && setting(`Sign out ${name}`, () => signIn(null)),
    session.caller && h("a", { href: "api/v1/openapi.json" }, `API · v${session.caller.version}`),
  ]);
}

/** @param {string | null} token */
function signIn(token) {
  setToken(token);
  session.caller = null;
}

/** @type {(refusal: Refusal) => Page} */
function signInPage(refusal) {
  const onsubmit = (/** @type {Event & { currentTarget: HTMLFormElement }} */ event) => {
    event.preventDefault();
    signIn(String(new FormData(event.currentTarget).get("token")).trim());
    refresh();
  };
  const input = h("input", { name: "token", type: "password", required: true, pattern: "\\s*[!-~]+\\s*", autocomplete: "current-password" });
  const body = h("form", { class: "card sign-in", onsubmit },
    h("h1", {}, "Sign in"),
    hasToken() && banner("failed", refusal.message),
    h("label", {}, "Access token", input),
    h("button", { class: "primary" }, "Sign in"));
  return { title: "Sign in", body };
}

/** @type {(title: string, text: string) => Page} */
const refusalPage = (title, text) => ({ title, body: [heading(title), card("", empty(text))] });

/** Throws only while the server or its engine is unreachable. @returns {Promise<Page>} */
async function load() {
  const { section, route } = currentRoute();
  const loader = route.name ? section?.one : section?.list;
  try {
    session.caller ??= await get(["whoami"]);
    return loader ? await loader(route) : refusalPage("Not found", "There is no such page.");
  } catch (error) {
    if (!(error instanceof Refusal) || error.code === "unavailable") throw error;
    if (error.code !== "unauthenticated") return refusalPage(error.code === "not-found" ? "Not found" : "Not available", error.message);
    session.caller = null;
    return signInPage(error);
  }
}

/** @param {Page} page */
function show({ title, body }) {
  const main = byId("page");
  const view = `${location.hash} ${title}`;
  const [moved, first] = [view !== shown, !shown];
  const samePage = moved && shown.split(/[? ]/)[0] === view.split(/[? ]/)[0] && shown.endsWith(` ${title}`);
  if (moved && !samePage) main.replaceChildren();
  update(main, body);
  shown = view;
  document.title = `${title} · Headrace`;
  if (!moved) return;
  for (const form of main.querySelectorAll("form")) form.reset();
  if (samePage) return;
  scrollTo(0, 0);
  const token = main.querySelector("input[type=password]");
  if (token instanceof HTMLElement) token.focus();
  else if (!first) main.focus({ preventScroll: true });
}

async function refresh() {
  const [thisRefresh, began, fault] = [++latestRefresh, performance.now(), byId("fault")];
  clearTimeout(timer);
  drawNavigation();
  const outcome = await load().catch((/** @type {Error} */ error) => error);
  if (thisRefresh !== latestRefresh) return;
  fault.hidden = !(outcome instanceof Error);
  if (outcome instanceof Error) fault.textContent = `What you see may be out of date. ${outcome.message}`;
  else show(outcome);
  drawNavigation();
  const delayMs = Math.min(MAX_DELAY_MS, DELAY_FACTOR * (performance.now() - began));
  if (live && !document.hidden && (session.caller || !fault.hidden)) {
    timer = setTimeout(refresh, fault.hidden ? Math.max(REFRESH_MS, delayMs) : REFRESH_MS);
  }
}

byId("skip").onclick = () => byId("page").focus();
byId("find").onsubmit = async (event) => {
  event.preventDefault();
  const form = /** @type {HTMLFormElement} */ (event.currentTarget);
  const search = String(new FormData(form).get("search")).trim();
  form.reset();
  const isId = search && (await get(["jobs", search]).then(() => true, () => false));
  location.hash = isId ? href("jobs", search) : href("jobs", "", { search });
};
addEventListener("hashchange", refresh);
addEventListener(CHANGED, refresh);
document.addEventListener("visibilitychange", () => live && !document.hidden && refresh());
listenForKeys(SECTIONS);
refresh();
