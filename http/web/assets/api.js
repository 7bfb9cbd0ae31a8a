// The server's JSON API. The token lives only as long as the tab.

const TOKEN_KEY = "headrace-token";
const TIMEOUT_MS = 35_000;

export class Refusal extends Error {
  /**
   * @param {string} code
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/** @param {string | null} token */
export function setToken(token) {
  if (token) sessionStorage.setItem(TOKEN_KEY, token);
  else sessionStorage.removeItem(TOKEN_KEY);
}

/** The query string of the values that are given. @param {Query} query */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given.map(([key, value]) => [key, String(value)]))}` : "";
}

/**
 * @param {string} method
 * @param {string[]} path A collection, then perhaps a name, then perhaps a verb.
 * @param {Query} query
 * @returns {Promise<any>}
 */
export async function request(method, path, query = {}) {
  const dots = path[1] === "." || path[1] === "..";
  const segments = (dots ? path.with(1, "-") : path).map(encodeURIComponent);
  const url = `api/v1/${segments.join("/")}${queryString({ ...query, name: dots ? path[1] : null })}`;
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = new Headers(token ? { authorization: `Bearer ${token}` } : {});
  let response, body;
  try {
    response = await fetch(url, { method, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    body = await response.json();
  } catch {
    throw new Refusal("unavailable", "The server does not answer.");
  }
  if (!response.ok) throw new Refusal(body.error, body.message);
  return body;
}

/** @type {(path: string[], query?: Query) => Promise<any>} */
export const get = (path, query) => request("GET", path, query);

/** Who the page's user is, once the server has said. @type {{ caller: Caller | null }} */
export const session = { caller: null };

/** @param {Role} role */
export const hasRole = (role) => session.caller?.roles.includes(role) ?? false;
