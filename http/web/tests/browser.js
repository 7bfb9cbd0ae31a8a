// Chromium, pointed at the farm that the external suite has started.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, test } from "node:test";
import { chromium } from "playwright-core";

const PATIENCE_MS = 120_000;
export const url = process.env.FARM_URL;

const executablePath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium")).find(existsSync);
assert(executablePath, "chromium is not on PATH");
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
});
after(() => browser.close());

export async function api(method, path, body, headers = {}) {
  const response = await fetch(`${url}/api/v1/${path}`, { method, headers, body: JSON.stringify(body) });
  const reply = await response.json();
  assert(response.ok, reply.message);
  return reply;
}

/** A test in a fresh tab, which fails on any script error, policy violation or request elsewhere. */
export function scenario(name, start, steps) {
  test(name, async () => {
    // A farm with TLS has a certificate that the test made.
    const page = await browser.newPage({ viewport: { width: 1360, height: 860 }, ignoreHTTPSErrors: true });
    page.setDefaultTimeout(PATIENCE_MS);
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (line) => line.type() === "error" && !line.text().startsWith("Failed to load") && faults.push(line.text()));
    page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
    try {
      await page.goto(`${url}/#/${start}`);
      await steps(page);
    } finally {
      await page.close();
      assert.deepEqual(faults, []);
    }
  });
}

export const see = (page, text) => page.locator("main").getByText(text).first().waitFor();
export const button = (within, name) => within.getByRole("button", { name, exact: true });
export const row = (page, key) => page.locator(`tr[data-key=${JSON.stringify(key)}]`);

export async function photograph(page, name) {
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${colorScheme}.png`) });
  }
}
