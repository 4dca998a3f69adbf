// A text area with line numbers, which can mark the line of a mistake.

import { h, render } from '../lib/dom.js';

const FEWEST_ROWS = 10;
const INDENT = '    ';

export class Editor {
  #area = h('textarea', {
    id: 'source', 'aria-label': 'Script', 'aria-describedby': 'fault', wrap: 'off', spellcheck: 'false', autocapitalize: 'off',
    oninput: () => this.mark(null),
    onkeydown: event => this.#indent(event),
  });

  #lines = h('div.lines', { 'aria-hidden': 'true' });

  element = h('div.editor', {}, this.#lines, this.#area);

  get value() {
    return this.#area.value;
  }

  set value(text) {
    this.#area.value = text;
    this.mark(null);
  }

  /** Lines count from 1. Null marks none. */
  mark(line) {
    const count = this.value.split('\n').length;
    this.#area.rows = Math.max(count + 1, FEWEST_ROWS);
    this.#area.ariaInvalid = line ? 'true' : null;
    render(this.#lines, Array.from({ length: count }, (_, i) => h('div', { class: i + 1 === line && 'marked' }, i + 1)));
  }

  goTo(line, column) {
    const at = this.value.split('\n').slice(0, line - 1).reduce((length, text) => length + text.length + 1, column - 1);
    this.#area.focus();
    this.#area.setSelectionRange(at, at);
  }

  // Enter keeps the indentation, so that Tab can go on moving the focus.
  #indent(event) {
    if (event.key !== 'Enter' || event.isComposing) return;
    const line = this.value.slice(0, this.#area.selectionStart).split('\n').at(-1);
    const text = `\n${line.match(/^[ \t]*/)[0]}${line.endsWith(':') ? INDENT : ''}`;
    if (document.execCommand('insertText', false, text)) event.preventDefault(); // which, unlike setRangeText, can be undone
  }
}
