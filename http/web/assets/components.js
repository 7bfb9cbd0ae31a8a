// What every page is made of.

import { queryString } from "./api.js";
import { h, s } from "./dom.js";
import { NONE, bytes, count, relative } from "./format.js";

export const PAGE_ROWS = 50;
/** More would make the page slow to update. */
const MAX_SHOWN_CHARS = 256 << 10;

/** @type {(section: string, name?: string, query?: Query) => string} */
export const href = (section, name = "", query = {}) =>
  `#/${section}${name && `/${encodeURIComponent(name)}`}${queryString(query)}`;

/** The present page with some of its query replaced. @param {Query} query */
export function hrefWithQuery(query) {
  const [path, present] = location.hash.split("?");
  return (path || "#/") + queryString({ ...Object.fromEntries(new URLSearchParams(present)), ...query });
}

/** @type {(section: string, name: string, text?: string) => Child} */
export const link = (section, name, text = name) =>
  name && h("a", { href: href(section, name), title: name }, h("bdi", {}, text));

/** @type {(state: string, text?: string) => HTMLElement} */
export const badge = (state, text = state) => h("span", { class: `badge ${state}` }, text);

/** @param {Child} text */
export const faint = (text) => h("span", { class: "faint" }, text);

/** @param {number} number */
export const numberCell = (number) => (number ? count(number) : faint("0"));

/** @param {string | null | undefined} time */
export const timestamp = (time) =>
  time ? h("time", { datetime: time, title: new Date(time).toLocaleString() }, relative(time)) : faint(NONE);

/** @param {Pairs} pairs */
export const chips = (pairs) =>
  Object.entries(pairs).map(([key, values]) => h("span", { class: "chip" }, faint(`${key}=`), [values].flat().join(",")));

/** @type {(title: Child, more?: { within?: [string, string], status?: Child, controls?: Child }) => HTMLElement} */
export const heading = (title, { within, status, controls } = {}) =>
  h("header", { class: "heading" },
    h("div", {},
      within && h("a", { class: "within", href: href(within[0]) }, within[1]),
      h("div", { class: "title" }, h("h1", {}, h("bdi", {}, title)), status)),
    h("div", { class: "controls" }, controls));

/** @type {(title: string, body: Child, beside?: Child) => HTMLElement} */
export const card = (title, body, beside) =>
  h("section", { class: "card", "data-key": title }, title && h("header", {}, h("h2", {}, title), beside), body);

/** @type {(state: string, ...text: Child[]) => HTMLElement} */
export const banner = (state, ...text) => h("p", { class: `banner ${state}` }, text);

/** @type {(text: string, command?: string) => HTMLElement} */
export const empty = (text, command) => h("div", { class: "empty" }, h("p", {}, text), command && h("code", {}, command));

/** @param {{ label: string, value: Child, note?: Child, state?: string, href?: string }[]} all */
export const tiles = (all) =>
  h("div", { class: "tiles" }, all.map(({ label, value, note, state, href }) =>
    h(href ? "a" : "div", { class: `tile ${state ?? ""}`, href },
      h("span", { class: "label" }, label), h("strong", {}, value), h("span", { class: "note" }, note))));

/** Leaves out what has no value. @param {[string, Child][]} all */
export const fieldList = (all) =>
  h("dl", {}, all
    .filter(([, value]) => (Array.isArray(value) ? value.length : value || value === 0))
    .map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

/**
 * @template Row
 * @param {Row[]} rows
 * @param {(row: Row) => string} key
 * @param {[title: string, style: string, cell: (row: Row) => Child][]} columns
 * @param {Child} otherwise
 */
export function table(rows, key, columns, otherwise) {
  if (!rows.length) return otherwise;
  const titles = columns.map(([title, style]) =>
    h("th", { class: style, scope: "col", "aria-label": title ? null : "Actions" }, title));
  const cells = (/** @type {Row} */ row) => columns.map(([, style, cell]) => h("td", { class: style }, cell(row)));
  return h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, titles)),
    h("tbody", {}, rows.map((row) => h("tr", { "data-key": key(row) }, cells(row))))));
}

/** A bar of parts, each a state and an amount. @type {(parts: [string, number][], total: number, label: string) => SVGElement} */
export function bar(parts, total, label) {
  let x = 0;
  return s("svg", { class: "bar", role: "img", "aria-label": label }, parts.map(([state, amount]) => {
    const width = total ? (100 * Math.max(0, amount)) / total : 0;
    x += width;
    return s("rect", { class: state, x: `${x - width}%`, width: `${width}%`, height: "100%" });
  }));
}

/** The query of one page of a list. @param {Route} route */
export const pageQuery = ({ query }) => ({ search: query.search, offset: query.offset, max: PAGE_ROWS });

/** @type {(route: Route, matching: number) => Child} */
export function pager({ query }, matching) {
  const from = Number(query.offset ?? 0);
  const to = Math.min(matching, from + PAGE_ROWS);
  return (from > 0 || to < matching) && h("footer", {},
    faint(`${count(Math.min(from + 1, to))}–${count(to)} of ${count(matching)}`),
    from > 0 && h("a", { class: "button", href: hrefWithQuery({ offset: Math.max(0, from - PAGE_ROWS) }) }, "Previous"),
    to < matching && h("a", { class: "button", href: hrefWithQuery({ offset: to }) }, "Next"));
}

/** Inputs that put their values in the page's query. @type {(route: Route, fields: Record<string, string>) => HTMLElement} */
export function filters({ query }, fields) {
  const apply = (/** @type {Event & { currentTarget: HTMLFormElement }} */ event) => {
    event.preventDefault();
    const values = /** @type {Query} */ (Object.fromEntries(new FormData(event.currentTarget)));
    location.hash = hrefWithQuery({ ...values, offset: null, cursor: null });
  };
  const inputs = Object.entries(fields).map(([name, label]) =>
    h("input", { name, type: "search", value: query[name], placeholder: label, "aria-label": label, autocomplete: "off" }));
  return h("form", { class: "filters", onsubmit: apply }, inputs, h("button", { hidden: inputs.length === 1 }, "Filter"));
}

/** Text as a program wrote it, less its colour codes. @type {(title: string, text: string, note?: string) => Child} */
export function textBlock(title, text, note) {
  // eslint-disable-next-line no-control-regex
  const shown = text.slice(-MAX_SHOWN_CHARS).replace(/\x1b\[[0-9;]*[mK]/g, "");
  const cut = text.length > MAX_SHOWN_CHARS && `the last ${bytes(MAX_SHOWN_CHARS)}`;
  return text && card(title, h("pre", { tabindex: 0 }, shown), faint(note || cut));
}
