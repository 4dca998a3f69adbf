// The pool at a glance.

import { h, render } from '../lib/dom.js';
import { Feed } from '../lib/feed.js';
import { count } from '../lib/format.js';
import { allocationsCard, askAllocations } from '../parts/allocations.js';
import { copiesCard } from '../parts/copies.js';
import { clientsCard, gatewaysCard } from '../parts/gateways.js';
import { jobsCard } from '../parts/jobs.js';
import { partitionsCard, poolTiles } from '../parts/vitals.js';
import { empty, message } from '../parts/widgets.js';

// The verdict is the gateway's. The console only says when it has none that is fresh.
function verdict({ status: { value: status, error }, activity }) {
  const { warnings, health } = status;
  let [tone, words] = ['good', 'All is well'];
  if (activity.error || error) {
    [tone, words] = ['faint', 'Out of touch'];
  } else if (warnings.length > 0) {
    tone = health.some(w => w.severity === 'critical') ? 'bad' : 'warn';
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
