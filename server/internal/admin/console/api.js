// The client of the admin API, and the types of its answers. Every request of the console goes through here.

/**
 * The shapes are those of openapi.json.
 * @typedef {{name: string, plans: number, consumer_key?: string, default_plan?: string, plan_from?: string}} Domain
 * @typedef {{name: string, limit: number, period: string, meter?: string, per?: string[]}} Limit
 * @typedef {Limit & {burst: number, algorithm: string, action: string, terms?: string[]}} RuleLimit
 * @typedef {{name: string, limits: RuleLimit[]}} Plan
 * @typedef {{name: string, cost: number, limits: RuleLimit[], unlimited?: boolean, consumer_key?: string,
 *   default_plan?: string, shadow_mode?: boolean, quota_mode?: boolean}} Rule
 * @typedef {{name: string, default: string, weights: {match: string[], weight: string}[], learn_by?: string[]}} Meter
 * @typedef {{limit: string, amount?: string, unlimited?: boolean, for?: string, expires?: string}} Override
 * @typedef {{id: string, plan?: string, group?: string, overrides?: Record<string, string>, special_overrides?: Override[],
 *   cycle_day?: string, plan_from?: string, warning?: string, change_warnings?: string[]}} Stored a consumer or a group,
 *   whose numbers RecordAt reads as text
 * @typedef {{total: number, by_plan: Record<string, number>, plan_from?: string, members?: Record<string, number>}} Totals
 * @typedef {Page<Stored> & {totals?: Totals}} RecordPage
 * @typedef {"passes" | "some_pass" | "held" | "throttled" | "would_be_throttled" | "never"} Verdict
 * @typedef {{verdict: Verdict, summary: string, wait_seconds?: number, limit?: string, holder?: string}} Answer
 * @typedef {Answer & {outage?: boolean, calls?: (Answer & {call: string})[]}} NextCall
 * @typedef {{id: string, registered: boolean, plan?: string, group?: string, next_call: NextCall, denials: number, share: number,
 *   plan_assumed?: boolean, nearest?: {name: string, holder: string}}} TopConsumer
 * @typedef {{items: TopConsumer[], checked: number, complete: boolean}} Top
 * @typedef {{allowed: number[], denied: number[]}} Traffic
 * @typedef {Limit & {id: string, holder?: string, for?: string, shared?: boolean, burst: number, hits: number, cost: number,
 *   weight: number, exact_weight?: string, weight_reason: string, used: number, remaining: number,
 *   verdict: Verdict, summary: string, reset_seconds: number, wait_seconds: number}} Bucket
 * @typedef {{buckets: Bucket[], notes?: string[], plan: string, next_call: NextCall}} Usage
 * @typedef {Usage & {plan_assumed?: boolean, recent: Traffic}} ConsumerUsage
 * @typedef {{descriptor: string, rule?: string, consumer?: string, plan?: string, notes?: string[], buckets: Bucket[]}} Explained
 * @typedef {{domain: string, rule: string, limit: string, key: string, consumer?: string, denials: number}} Throttled
 * @typedef {{domain: string, keys: string[], reason: string, count: number, last_seen: string,
 *   nearest?: {domain: string, rule?: string, differences: {kind: string, detail: string}[]}}} Unmatched
 * @typedef {{replicas_covered: number, replicas_silent: number, alone?: string}} Coverage
 * @typedef {{id?: string, name?: string, reached?: boolean, silent?: boolean, rules_version?: string,
 *   rules_loaded_at?: string, rules_error?: string}} Replica
 * @typedef {{name: string, burst: number, meter?: string, price: number, remaining: number, result: string,
 *   reason?: string, wait_seconds?: number}} Charge
 * @typedef {{entries: {key: string, value?: string}[], rule?: string, plan?: string, unmatched?: string, limits?: Charge[],
 *   not_asked?: boolean}} TailDescriptor
 * @typedef {{time: string, domain: string, result: string, error?: string, held_seconds?: number, shortened?: boolean,
 *   descriptors: TailDescriptor[]}} TailCall
 * @typedef {{replica?: string, end?: string, skipped?: number, call?: TailCall}} TailEvent
 * @typedef {Coverage & {replica: string, store: string, store_up: boolean, replicas: number, policy_lasts: boolean,
 *   policy_lost: boolean, rules_tried_at?: string, rules_error?: string, rules_versions: number, rules_refusals: number,
 *   shadow_mode?: boolean, span_seconds: number, calls: Traffic, unmatched: Unmatched[],
 *   rules: (Traffic & {domain: string, rule: string})[], throttled: Throttled[]}} Overview
 */

/**
 * @template T
 * @typedef {{items: T[], next?: string}} Page
 */

export const REQUEST_TIMEOUT_MS = 15000;

/** What the token in use may do. */
export const session = { readOnly: false };

export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

function notAnswering() {
  return Promise.reject(new ApiError(0, "Tollgate is not answering. Check that it is running."));
}

/**
 * Sends a request with the token. It throws an ApiError unless the request succeeds, and if a token is
 * wanted it also raises "unauthorized" on the window, which shows the sign-in form.
 * @param {string} path
 * @param {RequestInit & {headers?: Record<string, string>}} request
 */
export async function send(path, request) {
  // A browser takes . and .. for steps however they are escaped, and would ask for something else.
  const segments = path.split("?")[0].split("/");
  if (segments.some((segment) => /^\.{0,2}$/.test(segment))) {
    throw new ApiError(400, "an id cannot be empty, . or .., which a URL cannot hold");
  }
  const token = sessionStorage.getItem("token");
  const headers = { ...request.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`v1/${path}`, { ...request, headers }).catch(notAnswering);
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  if (response.status === 401) dispatchEvent(new Event("unauthorized"));
  throw new ApiError(response.status, answer.error ?? `The server answered ${response.status}.`);
}

/**
 * Calls the admin API.
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(method, path, body) {
  const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
  const response = await send(path, { method, body: body && JSON.stringify(body), signal });
  return response.json().catch(() => ({}));
}

/**
 * Reads lines of JSON as they arrive, until the server or the signal ends them.
 * @template T
 * @param {string} path
 * @param {AbortSignal} signal
 * @param {(line: T) => void} take
 */
export async function stream(path, signal, take) {
  const { body } = await send(path, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  if (!reader) return;
  // A chunk may end in the middle of a line, whose start then waits for the next.
  let partial = "";
  while (true) {
    const { done, value } = await reader.read().catch(notAnswering);
    if (done || signal.aborted) return;
    const lines = (partial + value).split("\n");
    partial = lines.pop() ?? "";
    for (const line of lines) take(JSON.parse(line));
  }
}

/**
 * Reads every page of a list.
 * @template T
 * @param {string} path
 * @returns {Promise<T[]>}
 */
export async function listAll(path) {
  const items = [];
  let after = "";
  while (true) {
    /** @type {Page<T>} */
    const page = await call("GET", `${path}?${new URLSearchParams({ limit: "1000", after })}`);
    items.push(...page.items);
    if (!page.next) return items;
    after = page.next;
  }
}

/** @param {string[]} segments */
export const pathOf = (...segments) => segments.map(encodeURIComponent).join("/");
