// Running jobs with their progress, and the last that ended.

import { call } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { date, number, percent, share, size } from '../lib/format.js';
import { card, confirm, empty, message, name, pill, problem } from './widgets.js';

const ENDED_SHOWN = 3;
const TONES = { done: 'good', failed: 'bad', cancelled: 'faint' };

export function progressOf({ progress: { done, total, bytes, note } }) {
  const amount = bytes ? size : number;
  return [
    h('progress', { 'aria-label': 'Progress', max: 1, value: total > 0 && share(done, total) }),
    h('small', {}, total > 0 ? `${percent(Math.min(done / total, 1))} · ${amount(done)} of ${amount(total)}` : `${amount(done)} so far`, note && ` · ${note}`),
  ];
}

function stop(job, monitor) {
  confirm({
    title: ['Stop “', name(job.title), '”?'],
    body: h('p', {}, 'What it has done stays done.'),
    action: 'Stop the job',
    work: () => call('jobs/cancel', { id: job.id }).then(() => monitor.refresh()),
  });
}

function jobRow(job, monitor) {
  const running = job.state === 'running';
  return h('li', { 'data-key': job.id },
    h('p.spread', {}, name(job.title), running
      ? h('button.small', { 'aria-label': `Stop ${job.title}`, onclick: () => stop(job, monitor) }, 'Stop')
      : h('span.row', {}, h('small', {}, date(job.ended)), pill(TONES[job.state], job.state))),
    running && progressOf(job),
    job.error && h('small.ink.bad', {}, message(job.error)));
}

export function jobsCard(monitor) {
  const { value, error } = monitor.jobs, jobs = value?.jobs ?? [];
  const running = jobs.filter(job => job.state === 'running');
  const ended = jobs.filter(job => job.state !== 'running' && job.kind !== 'simulate')
    .sort((a, b) => Date.parse(b.ended) - Date.parse(a.ended)).slice(0, ENDED_SHOWN);
  const shown = [...running, ...ended];
  return card('jobs', 'Jobs', shown.length > 0 && `${running.length || 'none'} running`,
    error && !error.unanswered && problem(error.message),
    shown.length > 0 ? h('ul.list', {}, shown.map(job => jobRow(job, monitor))) : value && empty('No job is running.'));
}
