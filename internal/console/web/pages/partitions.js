// Adds partitions, closes them and drains them.

import { call } from '../lib/api.js';
import { h, render } from '../lib/dom.js';
import { count, parseSize, share, size } from '../lib/format.js';
import { meter, toneOfFill } from '../parts/charts.js';
import { jobsCard } from '../parts/jobs.js';
import { chipAndState } from '../parts/partition.js';
import { attempt, card, confirm, field, form, message, name, success, textInput } from '../parts/widgets.js';

function parseLabels(text) {
  return Object.fromEntries(text.split(',').map(label => label.trim()).filter(Boolean).map(label => {
    const match = label.match(/^(.+?)\s*=\s*(.+)$/s);
    if (!match) throw new Error(`“${label}” is not a label. Write KEY=VALUE, with commas between labels.`);
    return match.slice(1);
  }));
}

function addCard(monitor) {
  const url = textInput({ id: 'add-url', required: true, placeholder: 'nas4:/export' });
  const title = textInput({ id: 'add-name' });
  const capacity = textInput({ id: 'add-capacity', placeholder: '2T' });
  const labels = textInput({ id: 'add-labels', placeholder: 'tier=fast, site=lyon' });
  const outcome = h('div');
  async function add() {
    const added = await call('partitions/add', {
      url: url.value.trim(),
      name: title.value.trim(),
      capacity: capacity.value.trim() ? parseSize(capacity.value.trim()) : undefined,
      labels: parseLabels(labels.value),
    });
    url.form.reset();
    monitor.refresh();
    return success(message(`${added.name} takes new files now. \`nfsq rebalance\` moves existing ones there.`));
  }
  return card('add', 'Add a partition', null, form({}, outcome, add,
    field('Export', url, 'HOST:/PATH, or an nfs:// URL'),
    h('div.pair', {}, field('Name', title, 'optional'), field('Capacity', capacity, 'optional')),
    field('Labels', labels, 'optional, for policies'),
    outcome,
    h('div.actions', {}, h('button.primary', { type: 'submit' }, 'Add'))));
}

function drain(p, monitor) {
  const rate = textInput({ id: 'drain-rate', placeholder: '50M' });
  confirm({
    title: `Drain ${p.name}?`,
    body: [
      h('p', {}, `What it holds (${count(p.files, 'file')}, ${size(p.used)}) moves to the other partitions while clients go on. Then ${p.name} leaves the pool.`),
      field('Most to copy in a second', rate, 'optional'),
    ],
    action: `Drain ${p.name}`,
    async work() {
      await call('drain', { partition: p.name, rate: rate.value.trim() ? parseSize(rate.value.trim()) : undefined });
      monitor.refresh();
    },
  });
}

function member(p, monitor, outcome) {
  const draining = monitor.jobs.value?.jobs.some(job => job.state === 'running' && job.title === `drain ${p.name}`);
  const open = p.role === 'active', toggle = open ? 'Close' : 'Open';
  const fill = share(p.capacity - p.free, p.capacity), ours = Math.min(share(p.used, p.capacity), fill);
  const setOpen = event => attempt(event.target, outcome, async () => {
    await call('partitions/set', { partition: p.name, open: !open });
    monitor.refresh();
  });
  return h('li.member', { 'data-key': p.name },
    h('div', {},
      h('p.row', {}, chipAndState(p, monitor.status.value),
        Object.entries(p.labels ?? {}).map(([key, value]) => h('span.tag', {}, key, '=', name(value)))),
      h('p.url', { title: p.url }, p.url),
      p.trouble && h('small.ink.bad', {}, p.trouble)),
    h('div', {},
      h('p.spread', {}, h('span', {}, size(p.used), h('small', {}, ` in ${count(p.files, 'file')}`)), h('small', {}, `${size(p.free)} free of ${size(p.capacity)}`)),
      meter(`Fill of ${p.name}`, [toneOfFill(fill), ours], ['faint', fill - ours])),
    h('div.actions', {}, !draining && [
      h('button', { 'aria-label': `${toggle} ${p.name}`, title: open ? 'Give it no new files' : 'Give it new files again', onclick: setOpen }, toggle),
      h('button', { 'aria-label': `Drain ${p.name}`, onclick: () => drain(p, monitor) }, 'Drain…'),
    ]));
}

export function partitionsPage({ monitor, signal }) {
  const members = h('ul.list'), outcome = h('div'), jobs = h('div');
  monitor.watch(() => {
    render(members, monitor.status.value?.partitions.map(p => member(p, monitor, outcome)));
    render(jobs, jobsCard(monitor));
  }, signal);
  return h('div.page', {},
    h('div.heading', {},
      h('h1', {}, 'Partitions'),
      h('p.keys', {}, h('span.key.accent', {}, h('small', {}, 'the pool’s files')), h('span.key.faint', {}, h('small', {}, 'other use of the disk')))),
    h('section.card', { id: 'members' }, members, outcome),
    h('div.columns', {}, addCard(monitor), jobs));
}
