// The pool at a glance.

import { h, render } from '../lib/dom.js';
import { Feed } from '../lib/feed.js';
import { clock, count } from '../lib/format.js';
import { allocationsCard, askAllocations } from '../parts/allocations.js';
import { copiesCard } from '../parts/copies.js';
import { clientsCard, gatewaysCard } from '../parts/gateways.js';
import { jobsCard } from '../parts/jobs.js';
import { partitionsCard, poolTiles } from '../parts/vitals.js';
import { empty, message } from '../parts/widgets.js';

function verdict({ status: { value: status }, activity, traffic }) {
  const warnings = [
    ...traffic.gateways.filter(g => g.trouble).map(g => `the gateway at ${g.peer} does not answer`),
    ...traffic.gone.map(g => `the gateway at ${g.peer} has been gone since ${clock(g.missed)}`),
    ...status.warnings,
  ];
  let [tone, words] = ['good', 'All is well'];
  if (activity.error) {
    [tone, words] = ['faint', 'Out of touch'];
  } else if (warnings.length > 0) {
    tone = status.partitions.some(p => p.state === 'down') ? 'bad' : 'warn';
    words = `${count(warnings.length, 'thing needs', 'things need')} attention`;
  }
  return h('div', { id: 'verdict', class: tone },
    h('div.heading', {},
      h('h1.verdict', { 'aria-live': 'polite' }, words),
      h('p.muted', {}, `${count(status.objects, 'object')} on ${count(status.partitions.length, 'partition')}, served on ${status.nfs}`)),
    warnings.length > 0 && h('ul.notice', {}, warnings.map(warning => h('li', {}, message(warning)))));
}

export function overviewPage({ monitor, signal }) {
  const page = h('div.page');
  const allocations = new Feed(askAllocations, 10, show, signal);
  function show() {
    const status = monitor.status.value;
    render(page, !status ? empty('Asking the gateway…') : [
      verdict(monitor),
      poolTiles(status, monitor.traffic),
      partitionsCard(status, monitor.traffic),
      h('div.columns', {},
        h('div.page', {}, copiesCard(status), gatewaysCard(monitor), clientsCard(monitor.traffic)),
        h('div.page', {}, jobsCard(monitor), allocationsCard(allocations))),
    ]);
  }
  monitor.watch(show, signal);
  return page;
}
