// Tunes placement: edit a policy, simulate it, apply it.

import { call } from '../lib/api.js';
import { h, render } from '../lib/dom.js';
import { count } from '../lib/format.js';
import { href } from '../lib/route.js';
import { progressOf } from '../parts/jobs.js';
import { PolicyForm } from '../parts/policyform.js';
import { simulate, simulationView } from '../parts/simulation.js';
import { attempt, card, confirm, empty, form, name, pill, problem, success } from '../parts/widgets.js';

const ROOT = '/pool';

/** Edits that were not applied, by their page's path. They outlast a look at another page. */
const drafts = new Map();

/** The nearest policy at or above a path, where one that is stored wins over the gateway's default. */
function inForceAt(path, policies) {
  const above = policies.filter(p => `${path}/`.startsWith(`${p.path}/`) || p.path === ROOT);
  const rank = p => (p.path === ROOT ? 0 : p.path.length) + Number(p.stored);
  return above.sort((a, b) => rank(b) - rank(a))[0] ?? {};
}

function remove(policy, monitor) {
  confirm({
    title: ['Remove the policy of ', name(policy.path), '?'],
    body: h('p', {}, 'New files there will follow the policy above it. Those that exist stay where they are.'),
    action: 'Remove',
    work: () => call('policies/set', { path: policy.path }).then(() => monitor.refresh()),
  });
}

function inForceCard(monitor) {
  return card('policies', 'In force', 'the nearest above a file counts', h('ul.list', {}, monitor.status.value?.policies.map(p =>
    h('li', { 'data-key': `${p.stored} ${p.path}` },
      h('p.spread', {},
        h('span.row', {}, h('a', { href: href('placement', p.path) }, name(p.path)), h('span.tag', {}, name(p.name))),
        p.stored ? h('button.small', { 'aria-label': `Remove the policy of ${p.path}`, onclick: () => remove(p, monitor) }, 'Remove') : pill('faint', 'default')),
      p.failures > 0 && h('small.ink.bad', {}, `It has failed ${count(p.failures, 'time')}: ${p.last_failure}`)))));
}

/** Shows the simulation of the policy as it is now, or else what to do. */
class Preview {
  element = h('div', { 'aria-live': 'polite' });
  #run = new AbortController();

  constructor() {
    this.clear();
  }

  clear() {
    this.#run.abort();
    this.#run = new AbortController();
    render(this.element, empty('Simulate to see each partition’s fill before and after. That changes nothing.'));
  }

  async show(policy, status) {
    this.clear();
    const { signal } = this.#run;
    const report = job => render(this.element, h('div.summary', {}, progressOf(job)));
    const result = await simulate(policy, report, signal).catch(failure => {
      this.clear();
      throw failure;
    });
    if (signal.aborted) return null;
    render(this.element, simulationView(result, status));
    return result;
  }
}

function editCard(path, inForce, preview, monitor) {
  const outcome = h('div');
  const discard = h('button.link', { type: 'button', id: 'discard', hidden: !drafts.has(path) }, 'Discard changes');
  const policy = new PolicyForm(drafts.get(path) ?? { ...inForce, path }, () => {
    drafts.set(path, policy.value);
    discard.hidden = false;
    preview.clear();
    render(outcome);
  });
  discard.onclick = () => {
    drafts.delete(path);
    preview.clear();
    discard.closest('.card').replaceWith(editCard(path, inForce, preview, monitor));
  };
  const moveFiles = h('input', { type: 'checkbox', id: 'move-files' });

  async function tryOut() {
    const result = await policy.check() && await preview.show(policy.value, monitor.status.value);
    if (result?.failure) policy.showFault(result.failure);
  }

  async function apply() {
    const wanted = policy.value;
    if (!await policy.check()) return null;
    await call('policies/set', wanted);
    if (wanted.path === path) inForce = wanted;
    drafts.delete(path);
    discard.hidden = true;
    monitor.refresh();
    const applied = success(name(wanted.name), ' now places new files in ', name(wanted.path), '.');
    if (!moveFiles.checked) return applied;
    return [applied, await call('rebalance', { path: wanted.path, policy: true }).then(
      job => success(h('a', { href: href('') }, `Job ${job.id}`), ' moves those that exist.'),
      failure => problem(failure.message))];
  }

  return card('edit', 'Edit', discard, form({}, outcome, tryOut,
    policy.element,
    h('div.spread', {},
      h('label.row', {}, moveFiles, 'Move existing files too'),
      h('div.actions', {},
        h('button', { type: 'submit', id: 'simulate' }, 'Simulate'),
        h('button.primary', { type: 'button', id: 'apply', onclick: event => attempt(event.target, outcome, apply) }, 'Apply'))),
    outcome));
}

export function placementPage({ route, monitor, signal }) {
  const path = route.path || ROOT;
  const edit = h('div', {}, empty('Asking the gateway…')), inForce = h('div'), preview = new Preview();
  signal.addEventListener('abort', () => preview.clear());
  monitor.watch(() => render(inForce, inForceCard(monitor)), signal);
  call('policies', {}, signal).then(
    ({ policies }) => edit.replaceChildren(editCard(path, inForceAt(path, policies), preview, monitor)),
    failure => render(edit, problem(failure.message)));
  return h('div.page', {},
    h('div.heading', {}, h('h1', {}, 'Placement'), h('p.muted', {}, 'A policy picks the partition for each new file and directory.')),
    h('div.columns', {}, edit, h('div.page', {}, card('simulation', 'Simulation', null, preview.element), inForce)));
}
