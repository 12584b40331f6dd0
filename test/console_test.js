// Run by console_test.go, against a server with examples/envoy/plans/rules.yaml.
const assert = require("node:assert/strict");
const fs = require("node:fs");
const { actionsOn, admin, inChromium, openPage } = require("./console_browser.js");

const { CONSOLE, SERVICE, RULES } = process.env;
const HOSTILE = "<img src=x onerror=alert(1)>";

async function call(developer, times, ...more) {
  const descriptors = [["developer", developer], ...more].map(([key, value]) => ({ entries: [{ key, value }] }));
  let status;
  for (let i = 0; i < times; i++) {
    status = (await fetch(`${SERVICE}/json`, { method: "POST", body: JSON.stringify({ domain: "maps", descriptors }) })).status;
  }
  return status;
}

async function miscall(domain, ...keys) {
  const descriptors = [{ entries: keys.map((key) => ({ key, value: "secret" })) }];
  await fetch(`${SERVICE}/json`, { method: "POST", body: JSON.stringify({ domain, descriptors }) });
}

// This server has no Redis, so its overview is given the fields of one that has.
async function policyWarnings(page, { sees, open, check }) {
  const overview = { ...JSON.parse(await admin("GET", "overview")), store: "redis", policy_lasts: false };
  await page.route("**/v1/overview*", (route) => route.fulfill({ json: overview }));
  await open("Overview");
  await sees("Redis may lose consumers and groups");
  overview.policy_lost = true;
  await sees("Redis has lost consumers and groups");
  await check("lost");
  overview.policy_lost = false;
  overview.policy_lasts = true;
  await page.getByText("consumers and groups").waitFor({ state: "detached" });
  await page.unroute("**/v1/overview*");
}

async function supportDesk(page, { sees, press, open, check }) {
  const visit = async (hash) => {
    await page.goto(`${CONSOLE}/#/${hash}`);
    await page.reload();
  };
  await open("Bans");
  await sees("Nobody is banned.");
  await check("bans");
  await open("Groups");
  await sees("There are no groups.");
  await page.getByLabel(/^Id/).fill("acme/eu");
  await page.getByLabel(/^Plan/).selectOption("pro");
  await press("Create");
  await sees("0 of 10,000 used");

  // Saving keeps what the form was not asked to change, and never undoes another's change.
  const alice = "domains/maps/consumers/alice";
  const kept = '"overrides":{"spend":999999999999.999999},"special_overrides":[{"limit":"fair","amount":0,"for":"end_user=a\\nb","expires":"2999-01-01T00:00:07Z"}]';
  await admin("PUT", alice, `{"plan":"free",${kept}}`);
  await visit("consumers/maps/alice");
  await page.getByRole("textbox", { name: "Group" }).fill("acme/eu");
  await admin("PUT", alice, `{"plan":"pro",${kept}}`);
  await press("Save");
  await sees("has changed since it was read");
  await check("stale");
  await press("Load the latest");
  await page.getByText("has changed since it was read").waitFor({ state: "detached" });
  await page.getByRole("textbox", { name: "Group" }).fill("acme/eu");
  await press("Save");
  await sees("Saved.");
  assert.equal((await admin("GET", alice)).trim(), `{"id":"alice","plan":"pro","group":"acme/eu",${kept}}`);
  await press("Add an override");
  await page.getByLabel("Amount").last().fill("unlimited");
  await page.getByLabel("Until").last().fill("2999-01-01T12:00");
  await press("Save");
  await sees("Spike is unlimited");
  await check("overrides");

  await call("alice", 3);
  await page.getByRole("link", { name: "acme/eu" }).click();
  await sees("1 consumer: 1 on pro");
  await sees(/^[1-3] of 10,000 used/);
  await check("group");
  await press("Reset daily for the whole group");
  await sees("Reset daily for the whole group.");
  await open("Groups");
  await sees("1 group: 1 on pro");
  await check("groups");
  await open("Consumers");
  await page.getByLabel("In group").waitFor();
  await page.getByRole("searchbox").fill("");
  await page.getByLabel("On plan").selectOption("pro");
  await sees("2 consumers: 2 on pro");
  await page.getByLabel("In group").fill("acme/eu");
  await sees("1 consumer: 1 on pro");

  await admin("PUT", "domains/maps/consumers/usage", "{}");
  await visit("consumers/maps/.");
  await sees("An id cannot be empty, . or ..");
  await admin("PUT", "domains/maps/consumers/%2F", '{"overrides":{"daily":2}}');
  await call("/", 3);
  await open("Near limits");
  await sees("100% of daily");
  await check("top");
  await page.getByRole("link", { name: "/", exact: true }).click();
  await press("Reset all");
  await sees("0 of 2 used");

  await page.evaluate(() => sessionStorage.setItem("token", "only looking"));
  await visit("consumers/maps/alice");
  await sees("Spike is unlimited");
  assert.deepEqual(await page.locator("main button:visible").allTextContents(), []);
  assert.equal(await page.getByLabel("Only for").inputValue(), "end_user=••••••");
  await check("read-only");
  await open("Near limits");
  await sees("not registered");
  assert.ok(!(await page.content()).includes("carol"));
  await check("read-only-top");
  await press("Read only: sign out");
  await page.getByLabel("Admin token").fill("open sesame");
  await check("sign-in");
  await press("Sign in");
  await sees("carol");
}

async function flows(page) {
  const { sees, press, open, check } = actionsOn(page);

  await page.goto(CONSOLE);
  await page.getByLabel("Admin token").fill("wrong");
  await page.keyboard.press("Enter");
  await sees("That token was refused.");
  await page.keyboard.type("open sesame");
  await page.keyboard.press("Enter");
  await sees("No calls yet.");
  await sees("for this replica only");
  await check("empty");

  await open("Consumers");
  await sees("No application is registered");
  await page.getByLabel("In group").focus();
  await page.keyboard.press("Tab");
  await page.keyboard.type(HOSTILE);
  await page.keyboard.press("Tab");
  await page.keyboard.type("free");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: HOSTILE }).waitFor();

  assert.equal(await call(HOSTILE, 12, ["end_user", "bob"], ["operation", "/geocode"]), 429);
  await sees("10 of 100 used");
  await sees("2 denied");
  await page.getByLabel("Show one end_user").fill("bob");
  await sees("throttled");
  await page.getByLabel("Range of the history").selectOption("Last 30 days");
  await sees("0.05 dollars");
  await page.getByRole("row", { name: /^\d{4}-\d\d-\d\d fair / }).first().waitFor();
  await check("consumer");

  await open("Overview");
  await sees("developer=••••••,end_user=••••••");
  assert.ok(!(await page.content()).includes("onerror"));
  await page.getByRole("heading", { name: "By rule" }).waitFor();
  await press("Reveal values");
  await sees(`developer=${HOSTILE}`);
  await check("overview");

  await miscall("mpas", "developer");
  await miscall("maps", "develper");
  await miscall(`\u202e${HOSTILE}`, HOSTILE + "x".repeat(200));
  await sees('The domain is "mpas", and the rules have "maps".');
  await sees('The key "develper" is "developer" in the rule.');
  await sees(`\\u{202e}${HOSTILE}`);
  assert.ok(!(await page.content()).includes("secret"));
  await check("unmatched");

  await page.getByRole("link", { name: "Watch these calls" }).click();
  await sees(/^Live$/);
  await call("carol", 1);
  await miscall("maps", "develper");
  await sees("no rule: unknown key");
  assert.ok(!/secret|plan free/.test(await page.content()));
  await page.getByLabel("Result").selectOption("");
  await press("Reveal values");
  await sees(/^Live$/);
  await miscall(`\u202e${HOSTILE}`, HOSTILE + "x".repeat(200));
  await call("carol", 1, ["end_user", "dan"], ["operation", "/geocode"]);
  await call(HOSTILE, 11, ["end_user", "eve"]);
  await sees("daily: allowed, price 1, 98 of 100 left");
  await sees(`developer=${HOSTILE}`);
  await press("Pause");
  await sees("Paused");
  await check("tail");
  await press("Hide values");
  assert.ok(!(await page.content()).includes("carol"));
  await page.getByLabel("Entry").fill("=x");
  await press("Filter");
  await sees("Entry must be a key, or key=value.");

  await open("Rules");
  await sees("this one");
  await sees("The plan of each developer");
  await sees("daily: 100 per day");
  await check("rules");
  await page.getByLabel("Find a rule").fill("nothing");
  await sees("No rule has that in its name.");

  await open("Try a request");
  await page.getByLabel("Descriptors").fill("developer");
  await press("Explain");
  await sees("is not key=value");
  await page.getByLabel("Descriptors").fill(`developer=${HOSTILE}\nend_user=bob\noperation=/route`);
  await press("Explain");
  await sees("Decided by the limit “fair”");
  await sees("matches operation=/route*");
  await check("try");

  await page.getByRole("link", { name: HOSTILE }).click();
  await page.getByLabel("Show one end_user").fill("bob");
  await press("Reset fair for end_user=bob");
  await sees(/^0 of 10 used/);
  assert.equal(await call(HOSTILE, 1, ["end_user", "bob"]), 200);
  await page.getByRole("textbox", { name: "Group" }).fill("nobody");
  await press("Save");
  await sees("create it first");
  await page.getByRole("textbox", { name: "Group" }).fill("");
  await page.getByLabel(/^Plan/).selectOption("pro");
  await press("Save");
  await sees("of 10,000 used");

  const consumers = Array.from({ length: 30 }, (_, i) => ({ domain: "maps", id: `app/${100 + i}` }));
  await admin("POST", "policy", JSON.stringify({ version: 1, consumers }));
  await open("Consumers");
  await page.getByRole("link", { name: "app/100" }).waitFor();
  await check("consumers");
  await press("Next");
  await page.getByRole("link", { name: "app/129" }).click();
  await press("Delete");
  await page.getByRole("searchbox").fill("app/129");
  await sees("No registered id starts with that.");

  await supportDesk(page, { sees, press, open, check });

  await policyWarnings(page, { sees, open, check });

  fs.writeFileSync(RULES, "domian: maps");
  await open("Overview");
  await sees('did you mean "domain"?');
  await check("refused");
  await open("Rules");
  await sees("It refused the latest rules.");
  await page.context().setOffline(true);
  await sees("Tollgate is not answering.");
}

inChromium(async (browser) => flows(await openPage(browser)));
