// Browses the volumes, a page of a directory at a time.

import { call } from '../lib/api.js';
import { h, render, svg } from '../lib/dom.js';
import { count, date, size } from '../lib/format.js';
import { href } from '../lib/route.js';
import { askLocation } from '../parts/location.js';
import { chip } from '../parts/partition.js';
import { empty, form, name, pill, problem, table, textInput } from '../parts/widgets.js';

const OUTLINES = {
  directory: 'M1.5 3h4.6l1.6 2h6.8v8.5h-13z',
  file: 'M3.5 1.5h6l3 3v10h-9zM9.5 1.5v3h3',
  symlink: 'M3 13V9.5a3 3 0 0 1 3-3h7M10 3.5l3 3-3 3',
  other: 'M8 2l6 6-6 6-6-6z',
};

const link = (path, kind, text) => h('a.entry', { href: href('files', path) },
  svg('svg', { class: `icon ${kind}`, viewBox: '0 0 16 16', role: 'img', 'aria-label': kind }, svg('path', { d: OUTLINES[kind] ?? OUTLINES.other })),
  name(text));

function breadcrumbs(path) {
  const names = path.split('/');
  return h('h1.crumbs', {}, names.map((each, i) => {
    const text = i === 0 ? 'Volumes' : name(each);
    return i === names.length - 1 ? text : [h('a', { href: href('files', names.slice(0, i + 1).join('/')) }, text), h('span.muted', {}, ' / ')];
  }));
}

function goTo(path) {
  const input = textInput({ id: 'go-to', 'aria-label': 'Go to a name or path', placeholder: 'Name or path', required: true });
  const go = () => { location.hash = href('files', input.value.startsWith('/') ? input.value : `${path}/${input.value}`); };
  return form({ class: 'row' }, h('div'), go, input, h('button', { type: 'submit' }, 'Go'));
}

// Each of these returns a function from the pool's status to what is shown.

async function askVolumes(signal) {
  const { volumes } = await call('volumes', {}, signal);
  return () => h('section.card', {}, table([
    { title: 'Volume', cell: v => [link(`/${v.name}`, 'directory', v.name), v.state !== 'exported' && pill('warn', v.state)] },
    { title: 'Clients', kind: 'optional', cell: v => name(v.allow?.join('  ')) },
    { title: 'Policy', cell: v => name(v.policy ?? '–') },
    { title: 'Used', kind: 'number', cell: v => v.size ? `${size(v.used ?? 0)} of ${size(v.size)}` : h('span.muted', {}, 'no limit') },
  ], volumes, v => v.name));
}

/** The trail has the cookie at which each page up to this one begins, so that the way back is known. */
function pager(path, trail, page) {
  const step = (text, rel, cookies) => h('a.button', { rel, href: cookies && href('files', path, { after: cookies.join('-') }) }, text);
  return h('footer.spread', {},
    h('span.muted', {}, count(page.total, 'entry', 'entries'), (trail.length > 0 || page.next) && `, in the order they were made · page ${trail.length + 1}`),
    h('span.row', {},
      h('a.button', { href: href('placement', path) }, 'Tune placement'),
      (trail.length > 0 || page.next) && [
        step('Previous', 'prev', trail.length > 0 && trail.slice(0, -1)),
        step('Next', 'next', page.next && [...trail, page.next]),
      ]));
}

function whereabouts(entry, status) {
  if (entry.kind !== 'file') return null;
  if (!entry.partitions) return h('span.muted', {}, 'not known just now');
  return h('span.row', {}, entry.partitions.map(p => chip(p, status)), entry.needs_repair && pill('warn', 'short of copies'));
}

async function askPath({ path, query }, signal) {
  const trail = query.get('after')?.split('-').map(Number) ?? [];
  const page = await call('browse', { path, after: trail.at(-1) }, signal);
  if (page.kind !== 'directory') return askLocation(path, signal);
  if (trail.length === 0 && !page.next) {
    page.entries.sort((a, b) => (b.kind === 'directory') - (a.kind === 'directory') || a.name.localeCompare(b.name, 'en', { numeric: true }));
  }
  return status => h('section.card', { id: 'entries' },
    page.entries.length === 0 ? empty(page.total === 0 ? 'This directory is empty.' : 'There are no more entries.') : table([
      { title: 'Name', cell: e => link(`${path}/${e.name}`, e.kind, e.name) },
      { title: 'Size', kind: 'number', cell: e => e.kind === 'file' && e.mtime && size(e.size) },
      { title: 'Modified', kind: 'number optional muted', cell: e => e.mtime && date(e.mtime) },
      { title: 'Bytes on', kind: 'apart', cell: e => whereabouts(e, status) },
      { title: 'Record on', kind: 'optional', cell: e => chip(e.home, status) },
    ], page.entries, e => e.name),
    pager(path, trail, page));
}

export function filesPage({ route, monitor, signal }) {
  const body = h('div.page', {}, empty('Asking the gateway…'));
  (route.path ? askPath(route, signal) : askVolumes(signal)).then(
    view => {
      let shown = null;
      monitor.watch(() => {
        const status = monitor.status.value, states = status?.partitions.map(p => p.name + p.state).join();
        if (states !== shown) render(body, view(status));
        shown = states;
      }, signal);
    },
    failure => render(body, h('p', {}, 'This cannot be browsed.'), problem(failure.message)));
  return h('div.page', {}, h('div.heading', {}, breadcrumbs(route.path), goTo(route.path)), body);
}
