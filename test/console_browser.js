// What the console's browser tests share. runInChromium, in console_test.go, sets the environment.
const assert = require("node:assert/strict");
const { chromium } = require(process.env.PLAYWRIGHT);

const { CHROMIUM, CONSOLE, SCREENSHOTS } = process.env;
const TOKEN = "open sesame";

// What no page may do, in any test.
const faults = [];

async function inChromium(test) {
  const browser = await chromium.launch({ executablePath: CHROMIUM });
  try {
    await test(browser);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}

// The page agrees to every question, and keeps them in page.questions.
async function openPage(browser, options) {
  const page = await browser.newPage(options);
  page.questions = [];
  page.setDefaultTimeout(Number(process.env.PATIENCE_MS ?? 45000));
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.text().includes("Content Security") && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(CONSOLE) || faults.push(`loaded ${request.url()}`));
  page.on("dialog", (dialog) => {
    if (dialog.type() !== "confirm") faults.push("a script ran");
    page.questions.push(dialog.message());
    dialog.accept();
  });
  // The pages refresh every two seconds, which would be most of a test's time.
  await page.addInitScript(() => {
    const setRealTimeout = setTimeout;
    window.setTimeout = (work, delay) => setRealTimeout(work, Math.min(delay, 200));
  });
  return page;
}

function actionsOn(page) {
  return {
    sees: (text) => page.getByText(text).first().waitFor(),
    press: (name) => page.getByRole("button", { name, exact: true }).click(),
    open: (name) => page.getByRole("navigation").getByRole("link", { name }).click(),
    // The page must fit a phone, and must have made no HTML of a caller's text.
    async check(name) {
      for (const [width, suffix] of [[360, "-narrow"], [1200, ""]]) {
        await page.setViewportSize({ width, height: 760 });
        assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} overflows ${width}px`);
        for (const [colorScheme, shade] of SCREENSHOTS ? [["dark", "-dark"], ["light", ""]] : []) {
          await page.emulateMedia({ colorScheme });
          await page.screenshot({ path: `${SCREENSHOTS}/${name}${suffix}${shade}.png`, fullPage: true });
        }
      }
      assert.equal(await page.locator("main img").count(), 0);
    },
  };
}

async function askAdmin(method, path, body) {
  const response = await fetch(`${CONSOLE}/v1/${path}`, { method, headers: { Authorization: `Bearer ${TOKEN}` }, body });
  assert.ok(response.ok, `${method} ${path}`);
  return response;
}

const admin = async (method, path, body) => (await askAdmin(method, path, body)).text();

module.exports = { TOKEN, actionsOn, admin, askAdmin, inChromium, openPage };
