// The tree of allocations, over all volumes.

import { call } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { share, size } from '../lib/format.js';
import { href } from '../lib/route.js';
import { meter, toneOfFill } from './charts.js';
import { card, empty, message, name, problem } from './widgets.js';

const WHOLE_POOL = '/';
const REFUSED = 400;

/** Returns the outermost allocations. */
export async function askAllocations(signal) {
  const outermost = [];
  for (const volume of (await call('volumes', {}, signal)).volumes) {
    try {
      const top = await call('allocations', { path: `/${volume.name}`, recursive: true }, signal);
      outermost.push(...top.path === WHOLE_POOL ? top.below ?? [] : [top]);
    } catch (failure) {
      if (failure.status !== REFUSED) throw failure; // an export that is no directory of the pool has none
    }
  }
  return outermost;
}

function branch(allocations, above) {
  return h('ul.tree', {}, allocations.map(({ path, used, size: limit, below }) => h('li', { 'data-key': path },
    h('p.spread', {},
      h('a', { href: href('files', path) }, name(above && path.startsWith(`${above}/`) ? path.slice(above.length + 1) : path)),
      h('small', {}, `${size(used)} of ${size(limit)}`)),
    meter(`Use of ${path}`, [toneOfFill(share(used, limit)), share(used, limit)]),
    below && branch(below, path))));
}

export function allocationsCard({ value, error }) {
  return card('allocations', 'Allocations', null,
    error && !error.unanswered && problem(error.message),
    value?.length > 0 && branch(value),
    value?.length === 0 && empty(message('There are none. `nfsq mkalloc` makes a directory with guaranteed space.')),
    !value && !error && empty('Asking the catalogs…'));
}
