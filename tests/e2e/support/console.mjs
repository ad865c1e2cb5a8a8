// Does an operator's jobs in the console at $PAGE, in headless Chromium.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const { PAGE, TOKEN, MARKUP } = process.env;
const executablePath = execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
const browser = await chromium.launch({ executablePath });
const page = await browser.newPage();
const problems = [];
page.on("pageerror", (error) => problems.push(error.message));
page.on("request", (request) => (request.url().startsWith(PAGE) && !request.url().includes(TOKEN)) || problems.push(request.url()));

async function shows(text) {
  await page.getByText(text).first().waitFor();
  assert.equal(await page.locator("img").count(), 0);
  for (const width of [360, 1280]) {
    await page.setViewportSize({ width, height: 800 });
    assert(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth), `too wide with ${text}`);
  }
}

const follow = (name) => page.getByRole("link", { name, exact: true }).click();
const press = (name, within = page) => within.getByRole("button", { name }).first().click();

async function confirmed(name, within) {
  page.once("dialog", (dialog) => dialog.accept());
  await press(name, within);
}

async function signIn(token) {
  await page.getByLabel("Operator's token").fill(token);
  await press("Sign in");
}

await page.goto(PAGE);
await signIn("a wrong token");
await page.locator("#problem:not(:empty)").waitFor();
await signIn(TOKEN);
await shows(MARKUP);
assert.deepEqual(await page.locator("td a").allInnerTexts(), ["broken", "unseen", "alpha"]);
await follow("broken");
await shows(`no use for ${MARKUP}`);

await follow("Keys");
await follow("acme");
await shows(MARKUP);
await page.getByLabel("Name").fill("Press 1");
await press("Create key");
await shows("never shown again");
const firstKey = await page.innerText("#issued pre");
await confirmed("Rotate", page.locator("tr", { hasText: "Press 1" }));
await shows("Rotated, until");
const newKey = await page.innerText("#issued pre");
assert.notEqual(newKey, firstKey);
// With no listener, the question is answered with Cancel, and the key must stay.
await press("Revoke", page.locator("tr", { hasText: "Active" }).filter({ hasText: "Press 1" }));
await confirmed("Revoke", page.locator("tr", { hasText: "(odd)" }));
await shows("Revoked");

await follow("Limits");
await page.locator("textarea").fill("[upstreams.cloud]");
await confirmed("Push");
await page.locator("#problem", { hasText: "upstreams" }).waitFor();
await page.locator("textarea").fill(`# ${MARKUP}\n[limits.agent]\nper = "credential"\nrate = "5/s"`);
await confirmed("Push");
await shows("For all boxes, revision 1");
await shows("0 of 3 boxes are up to date");
await confirmed("Roll back");
await shows("Undid revision 1");

await follow("Mirror");
await shows("mirrors no database");
await follow("Audit");
await shows(MARKUP);
await press("Sign out");
await page.reload();
await shows("Operator's token");

assert.deepEqual(problems, []);
console.log(`the new key is ${newKey}`);
await browser.close();
