// Run by console_desk_test.go, against a server with the rules in testdata/console.
// With ONLY set to a regular expression, it runs the scenarios whose names match.
const assert = require("node:assert/strict");
const { TOKEN, actionsOn, admin, askAdmin, inChromium, openPage } = require("./console_browser.js");

const { CONSOLE, SERVICE, ZONE, ONLY = "" } = process.env;

// Each descriptor is written as key=value,key=value. It returns the last call's status.
async function call(times, domain, ...written) {
  const entryOf = (text) => ({ key: text.split("=")[0], value: text.split("=")[1] });
  const descriptors = written.map((text) => ({ entries: text.split(",").map(entryOf) }));
  let status;
  for (let i = 0; i < times; i++) {
    status = (await fetch(`${SERVICE}/json`, { method: "POST", body: JSON.stringify({ domain, descriptors }) })).status;
  }
  return status;
}

const put = (path, record) => askAdmin("PUT", `domains/shop/${path}`, JSON.stringify(record));
const selectedText = (page) => page.evaluate(() => getSelection().toString());

// The second request begins only after the answer to the first has been drawn.
async function redrawn(page, route) {
  await page.waitForRequest(route);
  await page.waitForRequest(route);
}

// Presses Tab until the control has the focus, and then Enter.
async function pressByKeyboard(page, control) {
  await control.waitFor();
  for (let tabs = 0; !(await control.evaluate((element) => element === document.activeElement)); tabs++) {
    assert.ok(tabs < 50, "Tab does not reach the control");
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

const scenarios = {
  async "a bucket with some room, but not enough for a call, is throttled"({ page, visit, sees, check, button }) {
    assert.equal(await call(6, "llm", "user=ann"), 429);
    await visit("top/llm");
    await page.getByRole("row", { name: /^ann .*95%.*throttled for .*, until 00:00/ }).waitFor();
    await check("desk-top");
    await pressByKeyboard(page, page.getByRole("link", { name: "ann" }));
    await sees(/Next call: Throttled for .*, until 00:00 .* on \d+ \w+\. Decided by the limit “budget”/);
    assert.equal(await page.locator(".fill.bad").count(), 1);
    await pressByKeyboard(page, button("Reset budget"));
    await sees("Next call: Passes.");
    assert.equal(await call(1, "llm", "user=ann"), 200);

    await page.context().setOffline(true);
    await sees("The buckets cannot be read.").finally(() => page.context().setOffline(false));
  },

  async "a budget that only cheap calls fit says which pass, to the cent"({ page, visit, sees, check }) {
    await put("consumers/bea", { plan: "large" });
    assert.equal(await call(3, "shop", "app=bea", "item=dear"), 429);
    assert.equal(await call(1, "shop", "app=bea", "item=cheap"), 200);
    await visit("consumers/shop/bea");
    await sees("249.60 of 250 used");
    await sees("Next call: Some calls pass");
    const asked = page.waitForRequest(/history\?from=[\d-]+T00%3A00%3A00/);
    await page.getByLabel("Range of the history").selectOption("Today (UTC)");
    await asked;
    await check("desk-some-pass");
  },

  async "a limit beside the plan is shown, and reset with the rest"({ visit, sees, press, check }) {
    await put("consumers/cal", { plan: "small" });
    assert.equal(await call(2, "shop", "app=cal", "export=csv,app=cal"), 429);
    await visit("consumers/shop/cal");
    await sees("1 of 1 used");
    await check("desk-beside");
    await press("Reset all");
    await sees("Reset all of its own limits.");
    assert.equal(await call(1, "shop", "app=cal", "export=csv,app=cal"), 200);
  },

  async "a trial of a request is held or in shadow, and an error replaces it"({ page, visit, sees, press, check }) {
    await visit("try");
    await page.getByLabel("Domain").selectOption("edge");
    const explain = async (text) => {
      await page.getByLabel("Descriptors").fill(text);
      await press("Explain");
    };
    await call(1, "edge", "queue=a", "trial=a");
    await explain("queue=a");
    await sees("This call: Held for");
    await explain("trial=a ");
    await sees("This call: Would be throttled");
    await check("desk-try");
    await explain("address=a\naddress=a");
    await sees(/This call: (Throttled|Banned|Always denied)/);
    await explain("address");
    await sees("is not key=value");
    assert.equal(await page.getByText("This call:").count(), 0);
  },

  async "a double click lifts one ban, and a spent bucket can be reset"({ page, visit, sees, check, button }) {
    for (const host of [1, 2, 3]) await call(2, "edge", `address=192.0.2.${host}`);
    await visit("bans");
    await sees(/ends in 60 min, at \d\d:\d\d/);
    const place = await button("Lift the ban on address=192.0.2.3").boundingBox();
    await page.mouse.move(place.x + 5, place.y + 5);
    await call(2, "edge", "address=192.0.2.4");
    await sees("address=192.0.2.4");
    await page.mouse.click(place.x + 5, place.y + 5);
    await sees("The ban is lifted. The bucket is still spent");
    await redrawn(page, /v1\/bans/);
    await page.mouse.click(place.x + 5, place.y + 5);
    await check("desk-bans");
    await pressByKeyboard(page, button("Reset the bucket of address=192.0.2.3"));
    await sees("the bucket is reset");
    const banned = JSON.parse(await admin("GET", "bans?domain=edge")).items.map((ban) => ban.entries[0].value);
    assert.deepEqual(banned.sort(), ["192.0.2.1", "192.0.2.2", "192.0.2.4"]);
    assert.equal(await call(1, "edge", "address=192.0.2.3"), 200);

    await page.getByRole("searchbox").fill("192.0.2.2 ");
    await page.getByText("address=192.0.2.1").waitFor({ state: "detached" });
    await sees("address=192.0.2.2");
  },

  async "a redraw keeps selected text, and a click that has begun"({ page, visit, sees, button }) {
    await call(2, "edge", "address=198.51.100.1");
    await visit("bans");
    await page.getByText("address=198.51.100.1").selectText();
    await redrawn(page, /v1\/bans/);
    assert.equal(await selectedText(page), "address=198.51.100.1");
    await button("Lift the ban on address=198.51.100.1").hover();
    await page.mouse.down();
    await redrawn(page, /v1\/bans/);
    await page.mouse.up();
    await sees("is lifted.");
  },

  async "a group has its limits with no member, and any member finds its ban"({ page, visit, sees, press, check }) {
    await put("groups/acme", { plan: "team", cycle_day: 15 });
    await put("consumers/dan", { plan: "small", group: "acme" });
    await put("consumers/eve", { plan: "small", group: "acme" });
    assert.equal(await call(3, "shop", "app=dan"), 429);
    await visit("consumers/shop/eve");
    await sees("on day 15, which is its group's");
    await press("Reset all");
    await sees(/Reset all of its own limits\. The next call: .* the group's limit “pool”/);
    await check("desk-member");
    await visit("bans");
    await page.getByRole("searchbox").fill("eve");
    await page.getByText("address=").first().waitFor({ state: "detached" });
    await sees("group=acme");

    await visit("groups/shop/acme");
    await sees("2 of 2 used");
    await put("consumers/dan", { plan: "small" });
    await redrawn(page, /usage/);
    await sees("2 of 2 used");
    await check("desk-group");
    await press("Delete");
    await sees("There are no groups.");
    assert.match(page.questions.at(-1), /Its 1 member will carry on/);
  },

  async "saving and deleting say what they did"({ page, visit, sees, press, check, button }) {
    await visit("consumers/shop");
    await page.getByLabel(/^Id/).fill("fay ");
    await page.getByLabel(/^Plan/).selectOption("small");
    await press("Register");
    await page.waitForURL(/shop\/fay$/);
    await press("Add an override");
    await page.getByLabel(/^Limit/).selectOption("spend");
    await page.getByLabel("Amount").fill("5");
    await button("Save").dblclick({ delay: 50 });
    await sees(/Saved, with a warning\. The override of "spend"/);
    await check("desk-warning");

    await press("Remove");
    await press("Reset daily");
    await sees("Reset daily.");
    await page.getByRole("textbox", { name: "Group" }).fill("nobody");
    await pressByKeyboard(page, button("Save"));
    await sees("create it first");
    assert.equal(await page.getByText(/Reset daily\.|Saved/).count(), 0);

    await pressByKeyboard(page, button("Delete"));
    await page.waitForURL(/consumers\/shop$/);
    assert.match(page.questions.at(-1), /no plan, which leaves them unlimited/);
  },

  async "an override that expired while its form was open is not said to be saved"({ page, visit, sees, press }) {
    const path = "domains/shop/consumers/ida";
    const expires = new Date(Date.now() + 1500).toISOString();
    const stored = await put("consumers/ida", { plan: "small", special_overrides: [{ limit: "daily", amount: 5, expires }] });
    // The page reads the record as it was before the expiry, however slow this machine is.
    const asItWas = { body: await stored.text(), headers: { ETag: stored.headers.get("ETag") } };
    await page.route(`**/v1/${path}`, (route) => route.fulfill(asItWas), { times: 1 });
    await visit("consumers/shop/ida");
    await sees("0 of 100 used");
    await page.getByLabel("Amount").fill("7");
    await press("Save");
    await sees("which has passed");
    await page.getByLabel("Amount").fill("5");
    await press("Save");
    await sees('The override of "daily" had expired, and is gone.');
    assert.equal(await page.getByLabel("Amount").count(), 0);
  },

  async "the overview says when the replica is in shadow mode"({ page, visit, sees, check }) {
    const overview = { ...JSON.parse(await admin("GET", "overview")), shadow_mode: true };
    await page.route("**/v1/overview*", (route) => route.fulfill({ json: overview }));
    await visit("");
    await sees("This replica runs with --shadow-mode");
    await check("desk-shadow");
    await page.unroute("**/v1/overview*");
  },

  async "live calls are found as they are printed, and hold still for a selection"({ page, visit, sees, press }) {
    await visit("tail");
    await press("Reveal values");
    await page.getByLabel("Entry").fill("export=pdf,app=gil ");
    const watching = page.waitForResponse(/tail\?entry/);
    await press("Filter");
    await watching;
    await call(1, "shop", "export=pdf,app=hal");
    await call(1, "shop", "export=pdf,app=gil");
    await page.getByText("export=pdf,app=gil").selectText();
    await call(1, "shop", "export=pdf,app=gil");
    await sees("Held while text is selected, with 1 call not shown");
    assert.equal(await page.locator(".call").count(), 1);
  },

  async "the domain and the filters last until the user signs out"({ page, visit, sees, open, button }) {
    await visit("consumers/llm");
    await page.getByLabel("Domain").focus();
    await page.keyboard.press("ArrowDown");
    await sees("The value of app in its calls.");
    assert.equal(await page.evaluate(() => document.activeElement.name), "domain");
    await page.getByRole("searchbox").fill("be");
    for (const name of ["Near limits", "Rules", "Try a request", "Groups", "Consumers"]) {
      await open(name);
      await page.getByRole("heading", { name, exact: true }).waitFor();
      assert.equal(await page.getByLabel("Domain").inputValue(), "shop", name);
    }
    assert.equal(await page.getByRole("searchbox").inputValue(), "be");
    await pressByKeyboard(page, button("Sign out"));
    await page.getByLabel("Admin token").waitFor();
    assert.equal(await page.evaluate(() => sessionStorage.length), 0);
  },
};

inChromium(async (browser) => {
  const page = await openPage(browser, { timezoneId: ZONE });
  const button = (name) => page.getByRole("button", { name, exact: true });
  const visit = async (hash) => {
    await page.evaluate((hash) => new Promise((resolve) => {
      // Once the old page has gone, nothing on it can be mistaken for the new one.
      document.querySelector("main").replaceChildren();
      addEventListener("hashchange", () => resolve(), { once: true });
      if (location.hash === hash) dispatchEvent(new Event("hashchange"));
      location.hash = hash;
    }), `#/${hash}`);
  };
  await page.goto(CONSOLE);
  await page.getByLabel("Admin token").waitFor();

  const failed = [];
  for (const [name, scenario] of Object.entries(scenarios).filter(([name]) => name.match(ONLY))) {
    try {
      await page.evaluate((token) => {
        sessionStorage.clear();
        sessionStorage.setItem("token", token);
      }, TOKEN);
      await scenario({ page, visit, button, ...actionsOn(page) });
    } catch (error) {
      console.error(`${name}: ${error.stack}\nThe page has:\n${await page.locator("main").innerText()}\n`);
      failed.push(name);
    }
  }
  assert.deepEqual(failed, []);
});
