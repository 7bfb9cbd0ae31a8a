// Numbers and times for people.

export const NONE = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @param {number} number */
export const compact = (number) => short.format(Math.round(number * 100) / 100);

/** @param {number | undefined} perSecond */
export const rate = (perSecond) => (perSecond == null ? NONE : `${compact(perSecond)}/s`);

/** Never rounded up to all. @param {number | null} share */
export const percent = (share) => (share == null ? NONE : `${Math.floor(share * 100 + 1e-9)}%`);

/** @param {number | null | undefined} ms */
export function duration(ms) {
  if (ms == null) return NONE;
  if (ms < 1000) return `${Math.max(0, Math.round(ms))} ms`;
  if (ms < 10_000) return `${Math.floor(ms / 100) / 10} s`;
  const seconds = Math.floor(ms / 1000);
  /** @type {(value: number, base: number, large: string, small: string) => string} */
  const two = (value, base, large, small) =>
    `${Math.floor(value / base)} ${large}${value % base ? ` ${value % base} ${small}` : ""}`;
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return two(seconds, 60, "min", "s");
  if (seconds < 86_400) return two(Math.floor(seconds / 60), 60, "h", "min");
  return two(Math.floor(seconds / 3600), 24, "d", "h");
}

/** The time from one moment to another, or to now. @type {(from: string, to?: string | null) => number} */
export const between = (from, to) => (to ? Date.parse(to) : Date.now()) - Date.parse(from);

/** @param {string} time */
export function relative(time) {
  const ms = between(time);
  if (Math.abs(ms) < 2000) return "just now";
  const text = duration(Math.floor(Math.abs(ms) / 1000) * 1000).split(" ").slice(0, 2).join(" ");
  return ms > 0 ? `${text} ago` : `in ${text}`;
}

/** @type {(ms: number, seconds?: boolean) => string} */
export const clock = (ms, seconds = false) =>
  new Date(ms).toLocaleTimeString([], { timeStyle: seconds ? "medium" : "short", hourCycle: "h23" });

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${Math.round((size / 1024 ** power) * 10) / 10} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(number: number, noun: string) => string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
