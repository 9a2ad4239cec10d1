// Building elements. Strings only ever become text nodes, so what a stream says stays text.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export function styled(node, style) {
  Object.assign(node.style, style);
  return node;
}

/** Leaves equal text alone, and with it a selection and a screen reader's peace. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** The same for children. */
export function setChildren(parent, children) {
  const same = children.length === parent.children.length && children.every((child, i) => child.isEqualNode(parent.children[i]));
  if (!same) parent.replaceChildren(...children);
}

const keyed = new WeakMap();

/** Keeps an element for each key across updates, so that focus and clicks survive an epoch. */
export function setList(parent, items, keyOf, create, update) {
  const old = keyed.get(parent) ?? new Map();
  const nodes = new Map(items.map((item) => [keyOf(item), old.get(keyOf(item)) ?? create(item)]));
  const focused = document.activeElement;
  keyed.set(parent, nodes);
  for (const [key, node] of old) if (!nodes.has(key)) node.remove();
  let next = parent.firstElementChild;
  for (const item of items) {
    const node = nodes.get(keyOf(item));
    if (node === next) next = node.nextElementSibling;
    else parent.insertBefore(node, next);
    update(node, item);
  }
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

/** Radio buttons from [value, label] pairs. Returns a function that checks one. */
export function choices(parent, options, choose) {
  const inputs = options.map(([value, label]) => {
    const input = element("input", { type: "radio", name: parent.id, value, onchange: () => choose(value) });
    parent.append(element("label", {}, input, label));
    return input;
  });
  return (value) => inputs.forEach((input) => (input.checked = input.value === value));
}

export function tile(label, value, note, tone = "") {
  const figure = element("dd", { className: tone }, value, " ", element("small", {}, note));
  return element("div", {}, element("dt", {}, label), figure);
}

/** Scrolls no further than is needed to show the result of a choice. */
export function reveal(id) {
  requestAnimationFrame(() => byId(id).scrollIntoView({ block: "nearest" }));
}

/** Shows `#name-body`, or else `#name-empty`. */
export function showBody(name, filled) {
  byId(`${name}-body`).hidden = !filled;
  byId(`${name}-empty`).hidden = Boolean(filled);
  return filled;
}
