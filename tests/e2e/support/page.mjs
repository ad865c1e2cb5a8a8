// Opens $PAGE in headless Chromium at two widths, and prints what a person would see as JSON.
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const executablePath = execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
const browser = await chromium.launch({ executablePath });
const page = await browser.newPage({ httpCredentials: { username: "any", password: process.env.TOKEN } });
const problems = [];
page.on("pageerror", (error) => problems.push(error.message));
page.on("request", (request) => request.url().startsWith(process.env.PAGE) || problems.push(request.url()));

await page.goto(process.env.PAGE);
await page.waitForSelector("#agents td");
await page.waitForResponse(/status$/);
const overflows = [];
for (const width of [1280, 360]) {
  await page.setViewportSize({ width, height: 800 });
  overflows.push(await page.evaluate(() => document.documentElement.scrollWidth > window.innerWidth));
}
const tallestAgent = await page.evaluate(() => Math.max(...[...document.querySelectorAll("#agents tr")].map((row) => row.offsetHeight)));
const seen = { tallestAgent, text: await page.innerText("body"), images: await page.locator("img").count(), charts: await page.locator("polyline").count() };
console.log(`seen ${JSON.stringify({ ...seen, overflows, problems })}`);
await browser.close();
