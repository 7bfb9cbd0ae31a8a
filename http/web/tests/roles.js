// The dashboard over TLS, on a farm that has a token for each role.

import assert from "node:assert/strict";
import { api, button, photograph, row, scenario, see } from "./browser.js";

const secret = (role) => `the-secret-of-${role}`;
await api("POST", "jobs", { id: "a", queue: "mail" }, { authorization: `Bearer ${secret("producer")}` });

async function signIn(page, role) {
  await page.getByLabel("Access token").fill(secret(role));
  await page.keyboard.press("Enter");
}

scenario("nothing shows without a token, and a wrong one is named as such", "jobs/a", async (page) => {
  await signIn(page, "stranger");
  await see(page, "does not know the access token");
  await photograph(page, "sign-in");
  await signIn(page, "read-only");
  await see(page, "Timeline");
  await page.reload();
  await button(page, "Sign out read-only").click();
  await page.getByLabel("Access token").waitFor();
  assert.equal(await page.getByText("Timeline").count(), 0);
  assert.equal(await page.evaluate(() => sessionStorage.length), 0);
});

for (const [role, mayCancel, mayPause] of [["read-only", false, false], ["producer", true, false], ["admin", true, true]]) {
  scenario(`the controls follow the role ${role}`, "queues/mail", async (page) => {
    await signIn(page, role);
    assert.equal(await button(row(page, "a"), "Cancel").isEnabled(), mayCancel);
    assert.equal(await button(page, "Pause").isEnabled(), mayPause);
    if (!mayPause) return;
    await button(page, "Pause").click();
    await see(page, "This queue is paused.");
  });
}
