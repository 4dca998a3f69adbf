// The small things that every page is made of.

import { h, render } from '../lib/dom.js';

export const card = (id, title, aside, ...body) =>
  h('section.card', { id }, h('header', {}, h('h2', {}, title), h('span.muted', {}, aside)), body);

export const pill = (tone, text) => h(`span.pill.${tone}`, {}, text);

export const empty = (...text) => h('p.empty', {}, text);

/** A file's name, a path or a label. It keeps its spaces, and its direction to itself. */
export const name = text => h('bdi.name', {}, text);

/** A message in which `this` is a command. */
export const message = text => text.split(/`(nfsq [^`]*)`/).map((part, i) => i % 2 ? h('code', {}, part) : part);

export const problem = text => h('p.notice.bad', { role: 'alert' }, message(text));

export const success = (...text) => h('p.notice.good', { role: 'status' }, text);

export const field = (label, control, hint) =>
  h('label.field', {}, h('span', {}, label, hint && h('small', {}, hint)), control);

export const textInput = attributes =>
  h('input', { type: 'text', autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false', ...attributes });

/** Columns are {title, cell: row => content, kind: class names}. */
export function table(columns, rows, keyOf) {
  return h('div.table', {}, h('table', {},
    h('thead', {}, h('tr', {}, columns.map(c => h('th', { class: c.kind, scope: 'col' }, c.title)))),
    h('tbody', {}, rows.map(row => h('tr', { 'data-key': keyOf(row) }, columns.map(c => h('td', { class: c.kind }, c.cell(row))))))));
}

export const facts = (...pairs) =>
  h('dl.facts', {}, pairs.filter(Boolean).map(([term, ...value]) => h('div', {}, h('dt', {}, term), h('dd', {}, value))));

/** Runs work unless the control is still busy with the last, and shows in outcome what it returns or why it failed. */
export async function attempt(control, outcome, work) {
  if (control.ariaBusy) return;
  control.ariaBusy = 'true';
  render(outcome);
  try {
    render(outcome, await work());
  } catch (error) {
    render(outcome, problem(error.message));
  } finally {
    control.ariaBusy = null;
  }
}

/** A form that runs work in place of being sent. */
export function form(attributes, outcome, work, ...children) {
  const onsubmit = event => {
    event.preventDefault();
    attempt(event.target.querySelector('[type=submit]'), outcome, work);
  };
  return h('form', { ...attributes, onsubmit }, children);
}

/** Asks before doing work. The dialog stays open to show why that failed. */
export function confirm({ title, body, action, work }) {
  const outcome = h('div');
  const dialog = h('dialog', { 'aria-labelledby': 'question', onclose: () => dialog.remove() },
    form({}, outcome, () => work().then(() => dialog.close()),
      h('h2', { id: 'question' }, title), body, outcome,
      h('div.actions', {},
        h('button', { type: 'button', autofocus: true, onclick: () => dialog.close() }, 'Cancel'),
        h('button.danger', { type: 'submit' }, action))));
  document.querySelector('main').append(dialog);
  dialog.showModal();
}
