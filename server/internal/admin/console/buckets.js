// Draws a bucket, and the Buckets card of a consumer's or a group's page, which also resets them.

/** @import { Bucket, Usage } from "./api.js" */
import { Outcome, empty, h, quiet, sentence } from "./dom.js";
import { isInFlight, number, partOf, rate, withoutNoise } from "./figures.js";
import { SteadyRows, keyed, redraw } from "./redraw.js";
import { visible } from "./text.js";
import { after } from "./times.js";
import { causeOf, summaryOf, toneOf, verdictMessage, verdictTag } from "./verdict.js";

/**
 * Shows how much of a bucket is used.
 * @param {Bucket} bucket
 * @param {HTMLElement} [action]
 */
export function gauge(bucket, action) {
  const share = bucket.burst ? Math.min(bucket.used / bucket.burst, 1) : 1;
  // A bucket refills all the time, but requests come whole.
  const used = bucket.meter || bucket.burst < 1 ? bucket.used : Math.ceil(withoutNoise(bucket.used));
  const level = h("div", "");
  level.style.width = `${share * 100}%`;
  const bar = h("div", {
    className: `fill ${toneOf(bucket.verdict)}`,
    role: "meter",
    ariaLabel: `${nameOf(bucket)} used`,
    ariaValueNow: (share * 100).toFixed(),
  }, level);
  return h("div", "stack tight",
    h("div", "row",
      h("h3", "", nameOf(bucket), " ", quiet(rate(bucket), sharersOf(bucket)), " ",
        bucket.verdict !== "passes" && verdictTag(bucket.verdict)),
      action),
    bar,
    h("div", "row", quiet(`${partOf(used, bucket.burst)} used`), quiet(stateOf(bucket))));
}

/** @param {Bucket} bucket */
const nameOf = (bucket) => visible(bucket.for ? `${bucket.name} for ${bucket.for}` : bucket.name);

/** @param {Bucket} bucket */
function sharersOf(bucket) {
  if (bucket.holder === "group") return ", shared by the group";
  return bucket.shared ? ", shared with other callers" : "";
}

/** @param {Bucket} bucket */
function stateOf(bucket) {
  if (bucket.summary !== "passes") return summaryOf(bucket);
  if (isInFlight(bucket)) return `${number(bucket.remaining)} free`;
  return bucket.used > 0 ? `all back ${after(bucket.reset_seconds)}` : "unused";
}

/** The buckets of a consumer or a group, under the verdict on its next call. */
export class BucketList {
  element = h("div", "stack");
  /** This belongs below the list, where it does not move the buttons when it appears. */
  outcome = new Outcome();
  #rows = new SteadyRows(this.element, (/** @type {Bucket} */ bucket) => bucket.id);

  /**
   * @param {(choice: Record<string, string>) => Promise<Usage>} reset resets the chosen buckets, and refreshes the page
   */
  constructor(reset) {
    this.resetChosen = reset;
  }

  /**
   * @param {Usage} usage
   * @param {string[]} notes
   */
  show(usage, notes) {
    const rows = this.#rows.arrange(usage.buckets);
    redraw(this.element,
      verdictMessage("Next call", usage.next_call),
      rows.length === 0 && empty("No limit applies."),
      ...rows.map(({ key, item, gone }) => keyed(key, gone ? this.#gone(item) : gauge(item, this.#button(item)))),
      ...notes.map((note) => quiet(sentence(visible(note)))));
  }

  /**
   * Takes the last verdict off the page, since it may no longer hold, and throws the error on.
   * @param {unknown} error why the usage could not be read
   * @returns {never}
   */
  fail(error) {
    redraw(this.element, empty("The buckets cannot be read."));
    throw error;
  }

  /** Lets the rows move, for when the user has changed which buckets there are. */
  release() {
    this.#rows.release();
  }

  /**
   * Asks first, and afterwards names any limit that still stops the calls.
   * @param {string} what
   * @param {Record<string, string>} choice
   */
  reset(what, choice) {
    if (!confirm(`Reset ${what}? What was used is forgotten, on every replica.`)) return;
    this.outcome.run(async () => {
      const { next_call: next } = await this.resetChosen(choice);
      if (next.verdict === "passes") return `Reset ${what}.`;
      return { warning: `Reset ${what}. The next call: ${summaryOf(next)}. ${causeOf(next)}` };
    });
  }

  /** @param {Bucket} bucket */
  #button(bucket) {
    let what = nameOf(bucket);
    if (bucket.holder === "group") what += " for the whole group";
    else if (bucket.shared) what += " for all who share it";
    const onclick = () => this.reset(what, { bucket: bucket.id });
    return h("button", { className: "small admin-only", ariaLabel: `Reset ${what}`, onclick }, "Reset");
  }

  /**
   * Draws a bucket that is no longer listed, and keeps its place.
   * @param {Bucket} bucket
   */
  #gone(bucket) {
    return h("div", "stack tight",
      h("div", "row", h("h3", "", nameOf(bucket))),
      h("div", "fill"),
      quiet("no longer listed"));
  }
}
