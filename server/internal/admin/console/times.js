// How spans of time and times of day are worded. A time of day is in the browser's zone, and names it.

// These are in seconds.
export const MINUTE = 60;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const SHORT_WAIT = 90;
// The API rounds a wait up, and its answer takes a moment to come. Without this, midnight would read 00:01.
const LATENESS = 2;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < SHORT_WAIT) return `${Math.round(seconds)} s`;
  if (seconds < 90 * MINUTE) return `${Math.round(seconds / MINUTE)} min`;
  if (seconds < 2 * DAY) return `${Math.round(seconds / HOUR)} h`;
  return `${Math.round(seconds / DAY)} days`;
}

/** @param {string} time */
export const ago = (time) => `${duration(Math.max(Date.now() - Date.parse(time), 0) / 1000)} ago`;

/**
 * Words the end of a wait, as in "in 7 h, at 18:00 CET".
 * @param {number} seconds
 * @param {number} [start] in milliseconds since 1970
 */
export const after = (seconds, start) => `in ${duration(seconds)}, at ${clockAfter(seconds, start)}`;

/**
 * Returns the time of day at which a wait ends, with its date unless that is today's.
 * @param {number} seconds
 * @param {number} [start] in milliseconds since 1970
 */
export function clockAfter(seconds, start = Date.now()) {
  const end = start / 1000 + seconds;
  const isShort = seconds < SHORT_WAIT;
  // The minute is rounded up, so that someone who comes back then finds the wait over.
  const shown = new Date(1000 * (isShort ? end : Math.ceil((end - LATENESS) / MINUTE) * MINUTE));
  const second = isShort ? "2-digit" : undefined;
  const clock = shown.toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit", second, timeZoneName: "short" });
  const isToday = shown.toDateString() === new Date().toDateString();
  const day = isToday ? "" : ` on ${shown.toLocaleDateString("en-GB", { day: "numeric", month: "short" })}`;
  return clock + day;
}
