// The fields of a policy, which are checked as they are typed.

import { call } from '../lib/api.js';
import { h, render } from '../lib/dom.js';
import { Editor } from './editor.js';
import { field, message, textInput } from './widgets.js';

const BUILT_IN = new Map([
  ['weighted-free', 'at random, by free space'],
  ['round-robin', 'each in turn'],
  ['most-free', 'the most free space'],
  ['least-loaded', 'the fewest calls in flight'],
  ['parent', 'with its directory'],
  ['nearest', 'at the client’s site'],
]);

const SCRIPT = 'script';
const CHECK_DELAY_MS = 300;

const EXAMPLE = `# An example, which keeps video on the partitions
# that have the label media=video.
def place(file, partitions):
    is_video = file.name.endswith((".mkv", ".mp4"))
    suitable = [
        p for p in partitions
        if (p.labels.get("media") == "video") == is_video
    ]
    return weighted_free(file, suitable)
`;

const REFERENCE = [
  ['file has', 'name, path, kind, size, uid, gid, client, site, age, idle, parent, current'],
  ['a partition has', 'name, labels, free, capacity, load'],
  ['place returns', 'a partition, its name, None, or layout(partition, copies=2)'],
  ['to choose from a list', [...BUILT_IN.keys()].join(', ').replaceAll('-', '_')],
];

const reference = () => h('details', {},
  h('summary', {}, 'What a script can use'),
  REFERENCE.map(([what, names]) => h('p', {}, `${what}: `, h('code', {}, names))));

export class PolicyForm {
  #path = textInput({ id: 'policy-path', required: true });
  #kind = h('select', { id: 'policy-kind' },
    [...BUILT_IN].map(([name, picks]) => h('option', { value: name }, `${name}: ${picks}`)),
    h('option', { value: SCRIPT }, 'a script'));

  #editor = new Editor();
  #script = h('div.script', {}, reference(), this.#editor.element);
  #fault = h('div', { id: 'fault', 'aria-live': 'polite' });
  #scriptName;
  #checking = new AbortController();

  /** Starts from a policy, and calls onEdit at every change. */
  constructor({ path, name, source }, onEdit) {
    this.#path.value = path;
    this.#kind.value = !source && BUILT_IN.has(name) ? name : SCRIPT;
    this.#editor.value = source ?? EXAMPLE;
    this.#scriptName = source ? name : 'policy.star';
    const edited = () => {
      this.#checkSoon();
      onEdit();
    };
    this.element = h('div.page', { oninput: edited, onchange: event => event.target === this.#kind && edited() },
      h('div.pair', {}, field('Directory', this.#path), field('Policy', this.#kind)), this.#script, this.#fault);
    this.#checkSoon();
  }

  /** The arguments of the policies routes. */
  get value() {
    const path = this.#path.value, kind = this.#kind.value;
    return kind === SCRIPT ? { path, name: this.#scriptName, source: this.#editor.value || '\n' } : { path, name: kind };
  }

  /** Reports whether the policy can be set, and shows why not. */
  async check() {
    const signal = this.#supersede();
    try {
      await call('policies/check', this.value, signal);
      this.#editor.mark(null);
      render(this.#fault, this.value.source && h('small.ink.good', {}, 'The script compiles.'));
      return true;
    } catch (failure) {
      if (!signal.aborted) this.showFault(failure.message);
      return false;
    }
  }

  /** Shows an error, at its line if it has one. */
  showFault(text) {
    const [, line, column, cause] = text.split(this.#scriptName).at(-1).match(/^:(\d+):(\d+): (.*)/s) ?? [];
    this.#editor.mark(Number(line));
    render(this.#fault, h('p.notice.bad', {}, !line ? message(text) : [
      h('button.link', { type: 'button', onclick: () => this.#editor.goTo(line, column) }, `Line ${line}, column ${column}`), `: ${cause}`,
    ]));
  }

  #supersede() {
    this.#checking.abort();
    this.#checking = new AbortController();
    return this.#checking.signal;
  }

  #checkSoon() {
    this.#script.hidden = this.#kind.value !== SCRIPT;
    const signal = this.#supersede();
    setTimeout(() => signal.aborted || this.check(), CHECK_DELAY_MS);
  }
}
