/** @import { Override, Stored } from "./api.js" */
import { ApiError, send } from "./api.js";

/** A consumer or a group, which is written only over the version that was last read. */
export class RecordAt {
  /** @type {Stored | undefined} */
  value;
  #tag = "";

  /** @param {string} path */
  constructor(path) {
    this.path = path;
  }

  async read() {
    try {
      await this.#request("GET", {});
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 404)) throw error;
      this.value = undefined;
    }
    return this;
  }

  /**
   * @param {{plan: string, group?: string}} fields
   * @param {Override[]} overrides
   */
  write(fields, overrides) {
    // Amounts go as they were typed, since a JavaScript number cannot hold them all.
    const list = overrides.map(({ amount, ...rest }) => `${JSON.stringify(rest).slice(0, -1)}${amount ? `,"amount":${amount}` : ""}}`);
    return this.#request("PUT", this.#condition(), `${JSON.stringify(fields).slice(0, -1)},"special_overrides":[${list}]}`);
  }

  async remove() {
    await send(this.path, { method: "DELETE", headers: this.#condition() });
  }

  /** @returns {Override[]} */
  get overrides() {
    const plain = Object.entries(this.value?.overrides ?? {}).map(([limit, amount]) => ({ limit, amount }));
    return [...plain, ...(this.value?.special_overrides ?? [])];
  }

  /** @returns {Record<string, string>} */
  #condition() {
    return this.value ? { "If-Match": this.#tag } : { "If-None-Match": "*" };
  }

  /**
   * @param {string} method
   * @param {Record<string, string>} headers
   * @param {string} [body]
   */
  async #request(method, headers, body) {
    const response = await send(this.path, { method, headers, body, signal: AbortSignal.timeout(15000) });
    this.value = JSON.parse(await response.text(), numbersAsText);
    this.#tag = response.headers.get("ETag") ?? "*";
  }
}

/**
 * @param {string} _
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
const numbersAsText = (_, value, context) => (typeof value === "number" ? context?.source ?? String(value) : value);
