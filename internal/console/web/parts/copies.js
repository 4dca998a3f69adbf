// What is short of copies.

import { h } from '../lib/dom.js';
import { count } from '../lib/format.js';
import { chip } from './partition.js';
import { card, message, pill } from './widgets.js';

// The warnings of missing or bad copies that the status has no figure for.
const SHORT = ['damage', 'lost-files', 'too-few-partitions', 'unconverted'];

const copies = n => count(n, 'copy of a file', 'copies of files');

export function copiesCard(status) {
  const short = status.catalogs.filter(c => c.mirrors.length < status.copies);
  const closed = status.catalogs.filter(c => !c.open);
  const down = status.partitions.filter(p => p.state === 'down' && p.files > 0);
  const row = (tone, state, ...what) => h('li', {}, h('p.spread', {}, h('span', {}, what), pill(tone, state)));
  const rows = [
    ...down.map(p => row('bad', 'out of reach', status.copies > 1 ? copies(p.files) : count(p.files, 'file'), ' on ', chip(p.name, status))),
    ...closed.map(c => row('bad', 'out of reach', `Catalog ${c.id}, on `, chip(c.partition, status))),
    ...short.map(c => row('warn', `${c.mirrors.length} of ${status.copies} mirrors`, `Catalog ${c.id}, on `, c.mirrors.map(m => chip(m, status)))),
    status.short_copies > 0 && row('warn', 'waiting for repair', copies(status.short_copies)),
    ...status.health.filter(w => SHORT.includes(w.kind)).map(w => row(w.severity === 'critical' ? 'bad' : 'warn', 'short', w.problem)),
  ].filter(Boolean);
  return card('copies', 'Copies', `the pool keeps ${status.copies}`,
    h('ul.list', {}, rows.length > 0 ? rows : h('li', {},
      h('p.spread', {}, 'Nothing is short of copies.', pill('good', 'complete')),
      status.copies === 1 && h('small', {}, message('With `nfsq serve --copies 2`, any one server can be lost.')))));
}
