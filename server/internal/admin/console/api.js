/**
 * The shapes are those of openapi.json.
 * @typedef {{name: string, plans: number, consumer_key?: string, default_plan?: string}} Domain
 * @typedef {{name: string, limit: number, period: string, meter?: string, per?: string[]}} Limit
 * @typedef {{name: string, limits: Limit[]}} Plan
 * @typedef {{id?: string, plan?: string, group?: string, overrides?: Record<string, number>, warning?: string}} Consumer
 * @typedef {{allowed: number[], denied: number[]}} Traffic
 * @typedef {Limit & {holder?: string, burst: number, action: string, hits: number, cost: number, weight: number,
 *   weight_reason: string, refusal?: string, used: number, remaining: number, exceeded: boolean,
 *   reset_seconds: number, wait_seconds: number}} Bucket
 * @typedef {{buckets: Bucket[], notes?: string[], plan: string, recent: Traffic}} Usage
 * @typedef {{descriptor: string, rule?: string, consumer?: string, plan?: string, notes?: string[], buckets: Bucket[]}} Explained
 * @typedef {{domain: string, rule: string, limit: string, key: string, consumer?: string, denials: number}} Throttled
 * @typedef {{replica: string, store: string, store_up: boolean, replicas: number, policy_lasts: boolean,
 *   rules_tried_at?: string, rules_error?: string, span_seconds: number, calls: Traffic,
 *   rules: (Traffic & {domain: string, rule: string})[], throttled: Throttled[]}} Overview
 */

/**
 * @template T
 * @typedef {{items: T[], next?: string}} Page
 */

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

/**
 * Calls the admin API. A refusal for want of the token also raises "unauthorized" on the window.
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(method, path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`v1/${path}`, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(15000),
  }).catch(() => {
    throw new ApiError(0, "Tollgate is not answering. Check that it is running.");
  });
  const answer = await response.json().catch(() => ({}));
  if (response.status === 401) dispatchEvent(new Event("unauthorized"));
  if (!response.ok) throw new ApiError(response.status, answer.error ?? `The server answered ${response.status}.`);
  return answer;
}

/**
 * Reads every page of a list.
 * @template T
 * @param {string} path
 * @returns {Promise<T[]>}
 */
export async function listAll(path) {
  const items = [];
  for (let after = ""; ; ) {
    /** @type {Page<T>} */
    const page = await call("GET", `${path}?${new URLSearchParams({ limit: "1000", after })}`);
    items.push(...page.items);
    if (!page.next) return items;
    after = page.next;
  }
}

/** @param {string[]} segments */
export const pathOf = (...segments) => segments.map(encodeURIComponent).join("/");
