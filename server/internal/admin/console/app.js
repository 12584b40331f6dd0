// The console's entry point. It shows the page that the address names after its #, and asks for a token when one is needed.

import { ApiError, call, session } from "./api.js";
import { bansPage } from "./bans.js";
import { rememberDomain } from "./choices.js";
import { consumerPage } from "./consumer.js";
import { consumersPage } from "./consumers.js";
import { card, field, fill, form, h, sentence } from "./dom.js";
import { groupPage, groupsPage } from "./groups.js";
import { overviewPage } from "./overview.js";
import { guardDoubleClicks } from "./redraw.js";
import { rulesPage } from "./rules.js";
import { tailPage } from "./tail.js";
import { topPage } from "./top.js";
import { tryPage } from "./try.js";

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const signOut = /** @type {HTMLElement} */ (document.querySelector("#sign-out"));
let visit = new AbortController();

/** Ends the page that is showing, and returns the signal that will end the next. */
function leave() {
  visit.abort();
  visit = new AbortController();
  return visit.signal;
}

/** The server decides what the read token may do. This only hides what it would refuse. */
async function learnAccess() {
  /** @type {{read_only?: boolean}} */
  const access = await call("GET", "access").catch((error) => {
    if (error instanceof ApiError && error.status === 404) return {}; // a replica of an earlier release
    throw error;
  });
  session.readOnly = access.read_only ?? false;
  document.body.classList.toggle("read-only", session.readOnly);
  signOut.hidden = sessionStorage.getItem("token") === null;
  fill(signOut, session.readOnly ? "Read only: sign out" : "Sign out");
}

/**
 * Returns the content of the page that the address names, as in #/consumers/DOMAIN/ID.
 * @param {AbortSignal} leaving
 */
async function build(leaving) {
  const [section = "", choice, id] = location.hash.slice(2).split("/").map(decodeURIComponent);
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${section}` ? "page" : null;
  }
  await learnAccess();
  if (id) rememberDomain(choice);
  if (section === "groups") return id ? groupPage(choice, id, leaving) : groupsPage(choice);
  if (section === "top") return topPage(choice);
  if (section === "consumers") return id ? consumerPage(choice, id, leaving) : consumersPage(choice);
  if (section === "tail") return tailPage(choice, leaving);
  if (section === "bans") return bansPage(leaving);
  if (section === "rules") return rulesPage(choice, leaving);
  if (section === "try") return tryPage();
  return overviewPage(leaving);
}

async function show() {
  const leaving = leave();
  let content;
  try {
    content = await build(leaving);
  } catch (error) {
    const message = error instanceof ApiError ? sentence(error.message) : "This address is not one of the console's.";
    content = [
      h("h1", "", "Cannot show this page"),
      h("p", { className: "message bad", role: "alert" }, message),
      h("p", "", h("button", { onclick: show }, "Try again")),
    ];
  }
  // The user may have gone to another page while this one was loading.
  if (leaving.aborted) return;
  fill(main, h("div", "stack", ...content));
  document.title = `${main.querySelector("h1")?.textContent} · Tollgate`;
}

function askForToken() {
  leave();
  signOut.hidden = true;
  const token = h("input", { type: "password", required: true, autocomplete: "current-password", pattern: "[ -~]+" });
  const signIn = async () => {
    sessionStorage.setItem("token", token.value.trim());
    await show();
  };
  const wasRefused = sessionStorage.getItem("token") !== null;
  const hint = "It is in the server's --admin-token-file or --admin-read-token-file, and is kept until you sign out or this tab closes.";
  fill(main, h("div", "narrow", card("Sign in", undefined,
    wasRefused && h("p", { className: "message bad", role: "alert" }, "That token was refused."),
    form(signIn, field("Admin token", token, hint), h("button", "primary", "Sign in")))));
  token.focus();
}

signOut.addEventListener("click", () => {
  // The filters go with the token, since they can hold callers' values.
  sessionStorage.clear();
  location.reload();
});
addEventListener("unauthorized", askForToken);
addEventListener("hashchange", () => {
  // Someone who is going through the domains with the arrow keys must stay in that list.
  if (document.activeElement?.id !== "domain") main.focus({ preventScroll: true });
  scrollTo(0, 0);
  show();
});
guardDoubleClicks();
show();
