// What a policy would do to the files that exist.

import { call } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { count, number, percent, share, size } from '../lib/format.js';
import { href } from '../lib/route.js';
import { meter, roundUp, toneOfFill } from './charts.js';
import { chip } from './partition.js';
import { name, problem, table } from './widgets.js';

const MOVES_SHOWN = 8;

/** Runs a simulation to its end, and reports the job meanwhile. If the signal fires, the job is stopped. */
export async function simulate(policy, report, signal) {
  let job = await call('policies/simulate', policy);
  while (job.state === 'running') {
    if (signal.aborted) {
      await call('jobs/cancel', { id: job.id });
      return null;
    }
    report(job);
    job = await call('jobs/wait', { id: job.id });
  }
  if (job.state !== 'done') throw new Error(job.error ?? 'The simulation was stopped.');
  return job.result;
}

function fillChart(partitions, status) {
  const top = Math.min(roundUp(Math.max(0.000001, ...partitions.map(p => share(Math.max(p.before, p.after), p.room)))), 1);
  const bar = (p, when, tone) => {
    const fill = share(p[when], p.room);
    return [
      meter(`${p.name} ${when}`, [tone ?? toneOfFill(fill), fill / top]),
      h('span', { class: when }, size(p[when]), h('small', {}, ` ${percent(fill)}`)),
    ];
  };
  return h('div.fills', {},
    h('p.spread', {},
      h('span.keys', {}, h('span.key.faint', {}, 'before'), h('span.key.accent', {}, 'after')),
      top >= 0.001 && h('small', {}, `the scale ends at ${percent(top)} full`)),
    partitions.map(p => h('div.bars', { 'data-key': p.name }, h('div', {}, chip(p.name, status)), bar(p, 'before', 'faint'), bar(p, 'after'))));
}

export function simulationView(result, status) {
  const moves = result.moves.slice(0, MOVES_SHOWN), more = result.moved_files - moves.length;
  return [
    h('p.summary', {}, result.moved_files > 0
      ? [h('strong', {}, `${number(result.moved_files)} of ${count(result.files, 'file')}`), ` would move, ${size(result.moved_bytes)} in all.`]
      : result.files > 0 ? `Nothing would move, of ${count(result.files, 'file')}.` : 'There are no files for this policy yet.'),
    result.failed > 0 && problem(`It fails for ${count(result.failed, 'file')}. The first: ${result.failure}`),
    fillChart(result.partitions, status),
    moves.length > 0 && table([
      { title: 'File', cell: move => h('a', { href: href('files', move.path) }, name(move.path)) },
      { title: 'Size', kind: 'number optional', cell: move => size(move.bytes) },
      { title: 'Move', kind: 'number', cell: move => `${move.from} → ${move.to}` },
    ], moves, move => move.path),
    more > 0 && h('footer.muted', {}, `and ${number(more)} more`),
  ];
}
