// Builds elements, and updates them in place. Nothing here parses markup, so a string is always text.

import { printable, textNodes } from './text.js';

const HANDLERS = ['onclick', 'onchange', 'oninput', 'onkeydown', 'onsubmit', 'onclose'];

const isNothing = value => value === undefined || value === null || value === false;

function nodesOf(children) {
  return children.flat(Infinity).filter(child => !isNothing(child) && child !== '')
    .flatMap(child => child instanceof Node ? child : textNodes(String(child)));
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (!isNothing(value)) element.setAttribute(name, value === true ? '' : printable(String(value)));
  }
  element.append(...nodesOf(children));
  return element;
}

/** h('p.note.bad', {title: 'x'}, 'text', [more]) makes an HTML element. False, null and undefined are left out. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split('.');
  const element = fill(document.createElement(tag), attributes, children);
  element.classList.add(...classes);
  return element;
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/**
 * Gives parent these children, and changes only what differs, so that focus and selection outlast a refresh.
 * An element is never reused for one with another data-key.
 */
export function render(parent, ...children) {
  const wanted = nodesOf(children);
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(node);
    else if (old.nodeName === node.nodeName && old.dataset?.key === node.dataset?.key) update(old, node);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (old instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = node[name];
  render(old, ...node.childNodes);
}
