// Reads and writes one consumer or group, without overwriting what someone else has changed meanwhile.

/** @import { Override, Stored } from "./api.js" */
import { ApiError, REQUEST_TIMEOUT_MS, send } from "./api.js";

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
   * @param {{plan: string, group?: string, cycle_day?: number}} fields
   * @param {Override[]} overrides
   */
  write(fields, overrides) {
    const list = overrides.map(({ amount, ...rest }) => {
      // An amount goes as it was typed, since a JavaScript number cannot hold them all.
      return amount ? withRawField(rest, "amount", amount) : JSON.stringify(rest);
    });
    const body = withRawField(fields, "special_overrides", `[${list.join(",")}]`);
    return this.#request("PUT", this.#condition(), body);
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
    const response = await send(this.path, { method, headers, body, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
    this.value = JSON.parse(await response.text(), numbersAsText);
    this.#tag = response.headers.get("ETag") ?? "*";
  }
}

/**
 * Returns an object's JSON with one more field, whose value is JSON already.
 * @param {object} object must have a field of its own
 * @param {string} name
 * @param {string} json
 */
const withRawField = (object, name, json) => `${JSON.stringify(object).slice(0, -1)},"${name}":${json}}`;

/**
 * Has JSON.parse keep each number as it was written, in a browser that gives the source.
 * @param {string} _
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
const numbersAsText = (_, value, context) => (typeof value === "number" ? context?.source ?? String(value) : value);
