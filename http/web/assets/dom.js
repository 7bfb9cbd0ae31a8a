// Builds and updates the page. Text only ever becomes a text node or an attribute's value.

const SVG = "http://www.w3.org/2000/svg";
const EVENTS = ["onclick", "onchange", "onsubmit", "onpointermove", "onpointerleave"];

/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @param {Child} child
 * @returns {Node[]}
 */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child == null || child === false || child === "") return [];
  return [child instanceof Node ? child : document.createTextNode(String(child))];
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") Reflect.set(element, name, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** An HTML element. @type {(tag: string, attributes?: Attributes, ...children: Child[]) => HTMLElement} */
export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** An SVG element. @type {(tag: string, attributes?: Attributes, ...children: Child[]) => SVGElement} */
export const s = (tag, attributes = {}, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {Node} node */
const keyOf = (node) => (node instanceof Element ? node.getAttribute("data-key") : null);

/**
 * Makes `parent` hold `content`, keeping the nodes that it can, and with them focus, selection
 * and scroll. A node with a `data-key` only ever stands for that key, so a button under the
 * pointer does not come to mean another job.
 * @param {Element} parent
 * @param {Child} content
 */
export function update(parent, content) {
  const focused = document.activeElement;
  patchChildren(parent, nodes(content));
  // Moving a row takes the focus from it.
  if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/** @type {(parent: Element, wanted: Node[]) => void} */
function patchChildren(parent, wanted) {
  /** @type {Map<string, Node[]>} */
  const spare = new Map();
  const kind = (/** @type {Node} */ node) => `${node.nodeName} ${keyOf(node) ?? ""}`;
  for (const old of parent.childNodes) {
    const alike = spare.get(kind(old));
    if (alike) alike.push(old);
    else spare.set(kind(old), [old]);
  }
  const kept = wanted.map((node) => patch(spare.get(kind(node))?.shift(), node));
  for (const old of [...spare.values()].flat()) parent.removeChild(old);
  kept.forEach((node, index) => {
    const there = parent.childNodes[index] ?? null;
    if (there !== node) parent.insertBefore(node, there);
  });
}

/** @type {(old: Node | undefined, node: Node) => Node} */
function patch(old, node) {
  if (!old) return node;
  if (!(old instanceof Element && node instanceof Element)) {
    if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name of EVENTS) Reflect.set(old, name, Reflect.get(node, name));
  patchChildren(old, [...node.childNodes]);
  return old;
}
