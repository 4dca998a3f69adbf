// Where one object lies: its record, and each backend file.

import { call } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { size } from '../lib/format.js';
import { chip } from './partition.js';
import { card, facts, name, pill, table } from './widgets.js';

const NO_END = 2 ** 64;

function holds({ ranges = [], column }) {
  const parts = ranges.map(({ from, to }) => to >= NO_END ? `from ${size(from)}` : `${size(from)} to ${size(to)}`);
  if (column !== undefined) parts.push(`column ${column}`);
  return parts.join(', ') || 'all';
}

/** Returns a function from the pool's status to what is shown. */
export async function askLocation(path, signal) {
  const at = await call('where', { path }, signal);
  const layout = at.kind === 'file' ? await call('layout', { path }, signal) : null;
  return status => [
    h('section.card', {}, facts(
      ['Kind', at.kind],
      ['Size', size(at.size)],
      ['Object', at.object],
      ['Record on', chip(at.home, status)],
      layout && ['Copies', layout.copies],
      layout?.stripe && ['Stripe', `${size(layout.stripe.size)} over ${layout.stripe.width} partitions`])),
    layout && card('pieces', 'Where its bytes lie', at.files.length === 0 && 'no backend file has been written yet', table([
      { title: 'Partition', cell: piece => chip(piece.partition, status) },
      { title: 'State', cell: piece => pill(piece.state === 'current' ? 'good' : 'warn', piece.state) },
      { title: 'Holds', cell: holds },
      { title: 'File in the export', cell: piece => h('code', {}, name(piece.path)) },
    ], layout.pieces ?? [], piece => `${piece.partition}:${piece.path}`)),
  ];
}
