// Builds and updates elements. Text is only ever set as text, so a label cannot become markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) (element.handlers ??= {})[name] = element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes the parent's children like these, by changing what differs. Focus, selection and scrolling thus outlive updates.
// An element with `data-key` is kept only for the same key, and one with `data-own` draws its own children.
export function update(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const keys = new Set(wanted.map((node) => node.dataset?.key));
  for (const old of [...parent.children]) if (old.dataset.key && !keys.has(old.dataset.key)) old.remove();
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i] ?? null;
    if (old?.nodeName !== node.nodeName || old.dataset?.key !== node.dataset?.key) parent.insertBefore(node, old);
    else if (node instanceof Text) old.data === node.data || (old.data = node.data);
    else copy(node, old);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function copy(node, old) {
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name in { ...old.handlers, ...node.handlers }) old[name] = node.handlers?.[name] ?? null;
  old.handlers = node.handlers;
  if (!("own" in node.dataset)) update(old, [...node.childNodes]);
}
