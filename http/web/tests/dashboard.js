// The dashboard on a farm without tokens that has run two builds.

import assert from "node:assert/strict";
import { api, button, photograph, row, scenario, see } from "./browser.js";

const MARKUP = `<img src=x onerror="alert(1)">&amp;'#?%/`;
const stateOf = async (id) => (await api("GET", `jobs/${encodeURIComponent(id)}`)).state;

async function attempt(id, verb, fields = {}) {
  const claim = { id, worker: "builder-1", ttl: "1h", properties: { cores: 8, "max-mem": 2 ** 34 }, queues: ["ci", "mail"] };
  const [{ lease }] = (await api("POST", "claims", claim)).jobs;
  if (verb) await api("POST", `jobs/${encodeURIComponent(id)}/${verb}`, { lease, ...fields });
}

const step = (name, ...after) => ({ id: `release/${name}`, set: "release", queue: "ci", properties: { cores: 2 }, after: after.map((name) => `release/${name}`) });
const tests = ["test-linux", "test-macos", "test-windows"];
await api("POST", "batches", {
  jobs: [
    step("build"), ...tests.map((name) => step(name, "build")), step("docs", "build"), step("deploy", ...tests), step("announce", "deploy", "docs"),
    { id: "invoice-7", queue: "mail", payload: { to: "ops" }, attrs: { urgency: "high" } },
    { id: "train", queue: "ml", properties: { gpu: 1 } },
    { id: "..", queue: "ml" },
    { id: MARKUP, queue: MARKUP, set: MARKUP, group: MARKUP, payload: MARKUP, attrs: { note: MARKUP } },
    ...Array.from({ length: 120 }, (_, n) => ({ id: `thumb-${n}`, queue: "thumbnails" })),
  ],
});
await api("PUT", "schedules/backup", { cron: "H 2 * * *", zone: "Europe/Paris", jobs: [{ queue: "ops" }] });
await attempt("release/build", "complete");
await attempt("release/test-linux", "complete");
await attempt("release/test-macos");
await attempt("release/test-windows", "fail", { reason: "3 tests failed" });
await attempt("invoice-7", "release");
await attempt("invoice-7", "fail", { reason: "the mailbox is full", result: "552 over quota" });

scenario("queues are live, charted, and can be paused", "", async (page) => {
  await page.locator(".chart .line[d*=L]").first().waitFor({ state: "attached" });
  await photograph(page, "queues");
  await button(row(page, "mail"), "Pause").click();
  await row(page, "mail").getByText("paused").waitFor();
  assert.equal((await api("GET", "queues/mail")).paused, true);
  await button(row(page, "mail"), "Resume").click();
  await button(row(page, "mail"), "Pause").waitFor();

  await page.getByLabel("Filter queues").fill("half typed");
  await api("POST", "jobs", { queue: "newcomer" });
  await row(page, "newcomer").waitFor();
  assert.equal(await page.evaluate(() => document.activeElement.value), "half typed");
});

scenario("a job says why it waits, and is cancelled only once confirmed", "jobs/train", async (page) => {
  await see(page, "no worker offers gpu=1");
  await button(page, "Cancel").click();
  await button(page, "Go back").click();
  assert.equal(await stateOf("train"), "pending");
  await button(page, "Cancel").click();
  await button(page, "Cancel job").click();
  await button(page, "Rerun").waitFor();
  assert.equal(await stateOf("train"), "cancelled");
});

scenario("a failed job shows its attempts and result, and is rerun", "failed", async (page) => {
  await see(page, "the mailbox is full");
  await photograph(page, "failed");
  await page.getByRole("link", { name: "invoice-7" }).click();
  await see(page, "552 over quota");
  assert.deepEqual(await page.locator(".timeline b").allTextContents(), ["released", "failed"]);
  await photograph(page, "job");
  await button(page, "Rerun").click();
  await button(page, "Cancel").waitFor();
  assert.equal(await stateOf("invoice-7"), "pending");
});

scenario("jobs are searched and paged", "jobs?queue=thumbnails", async (page) => {
  await page.getByRole("link", { name: "Next" }).click();
  await row(page, "thumb-99").waitFor();
  assert.equal(await page.locator("tbody tr").count(), 50);
  await page.getByLabel("Id or attribute").fill("thumb-119");
  await page.keyboard.press("Enter");
  await row(page, "thumb-119").waitFor();
  assert.equal(await page.locator("tbody tr").count(), 1);
});

scenario("a worker shows its use and jobs, and is drained", "workers", async (page) => {
  await api("POST", "heartbeats", { worker: "builder-1", properties: { cores: 8, "max-mem": 2 ** 34 } });
  await row(page, "builder-1").getByText("2 of 8").waitFor();
  await photograph(page, "workers");
  await page.getByRole("link", { name: "builder-1" }).click();
  await row(page, "release/test-macos").waitFor();
  await button(page, "Drain").click();
  await see(page, "draining");
  assert.equal((await api("GET", "workers/builder-1")).quarantined, true);
});

scenario("a build has its hit rate, and leads to a failed action's output", "builds", async (page) => {
  await row(page, "second-build").getByText("75%").waitFor();
  await photograph(page, "builds");
  await page.getByRole("link", { name: "second-build" }).click();
  await see(page, "Failed actions");
  await photograph(page, "build");
  await page.getByRole("link", { name: "//net:test" }).first().click();
  await page.getByText("<b>expected 2, got 3</b>", { exact: true }).waitFor();
  await photograph(page, "action");
});

scenario("a workflow is a graph whose jobs lead to their pages", "workflows", async (page) => {
  await page.getByRole("link", { name: "release", exact: true }).click();
  const node = (name) => page.locator(`.graph a[aria-label^="release/${name}:"]`);
  const lefts = [];
  for (const name of ["build", "test-macos", "deploy", "announce"]) lefts.push((await node(name).boundingBox()).x);
  assert(lefts.every((x, index) => !index || x > lefts[index - 1]), String(lefts));
  assert.equal(await page.locator(".graph .edge").count(), 5);
  await photograph(page, "workflow");
  await node("deploy").click();
  await see(page, "Why it is not running");
});

scenario("a timeline is drawn while the clock moves on", "", async (page) => {
  await page.evaluate(() => {
    let now = Date.now();
    Date.now = () => (now += 1000);
    location.hash = "#/jobs/thumb-0";
  });
  await see(page, "Timeline");
  const widths = await page.locator(".timeline rect").evaluateAll((all) => all.map((rect) => rect.getAttribute("width")));
  assert.deepEqual(widths, ["0%", "100%"]);
});

scenario("a schedule is listed and deleted", "schedules", async (page) => {
  await see(page, "Europe/Paris");
  await photograph(page, "schedules");
  await button(page, "Delete").click();
  await button(page, "Delete schedule").click();
  await see(page, "There is no schedule.");
});

scenario("a lone engine says so, and a cluster shows who leads and who is down", "cluster", async (page) => {
  await see(page, "The engine runs alone.");
  const member = (node, role, reachable) =>
    ({ node, address: `10.0.0.${node}:7420`, role, reachable, silent_ms: 9000, behind: 0, disk_full: false, term: 4, committed: 1200, notice: "" });
  const members = [member(1, "leader", true), member(2, "follower", true), member(3, "follower", false)];
  await page.route("**/api/v1/cluster", (route) => route.fulfill({ json: { members } }));
  await see(page, "no more may fail");
  await row(page, "3").getByText("silent for").waitFor();
  await photograph(page, "cluster");
});

scenario("users' text stays text", "", async (page) => {
  for (const section of ["queues", "jobs", "workflows"]) {
    await page.evaluate((hash) => (location.hash = hash), `#/${section}/${encodeURIComponent(MARKUP)}`);
    await page.locator(`.within[href="#/${section}"]`).waitFor();
    assert.equal(await page.locator("h1").textContent(), MARKUP);
    assert.equal(await page.locator("main img").count(), 0);
  }
  await page.evaluate(() => (location.hash = "#/jobs/.."));
  await page.getByRole("heading", { name: "..", exact: true }).waitFor();
  await page.evaluate(() => (location.hash = "#/jobs/%zz"));
  await see(page, "Not found");
});

scenario("the keyboard reaches pages, rows and the search", "", async (page) => {
  await see(page, "By queue");
  await page.keyboard.type("gf");
  await see(page, "Failed jobs");
  await page.keyboard.press("j");
  await page.keyboard.press("Enter");
  await see(page, "Timeline");
  await page.keyboard.type("/thumb-3\n");
  await page.getByRole("heading", { name: "thumb-3", exact: true }).waitFor();
  await page.keyboard.press("?");
  await page.getByRole("dialog").waitFor();
});

scenario("the theme follows the system until one is chosen, and a phone needs no sideways scroll", "", async (page) => {
  const isDark = () => page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)) < 128);
  await see(page, "By queue");
  await page.emulateMedia({ colorScheme: "dark" });
  assert.equal(await isDark(), true);
  await button(page, "Theme: auto").click();
  await page.reload();
  await see(page, "By queue");
  assert.equal(await isDark(), false);
  await page.setViewportSize({ width: 390, height: 800 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 390);
  await photograph(page, "phone");
});

scenario("an outage is shown over the last figures, and passes", "", async (page) => {
  await see(page, "By queue");
  await page.context().setOffline(true);
  await page.getByRole("alert").getByText("does not answer").waitFor();
  await see(page, "By queue");
  await page.context().setOffline(false);
  await page.getByRole("alert").waitFor({ state: "hidden" });
});
