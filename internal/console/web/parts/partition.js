// How a partition is shown wherever it is named: in a colour that it has on every page.

import { h } from '../lib/dom.js';
import { pill } from './widgets.js';

const HUES = 8;

function coloured(partition, status) {
  const index = status?.partitions.findIndex(p => p.name === partition) ?? -1;
  return h('span.chip', { class: index >= 0 && `hue${index % HUES}` }, partition);
}

export function chip(partition, status) {
  const down = status?.partitions.some(p => p.name === partition && p.state === 'down');
  return down ? h('span.chip.down', {}, `${partition} down`) : coloured(partition, status);
}

export const chipAndState = (p, status) => h('span.row', {},
  coloured(p.name, status),
  pill(p.state === 'up' ? 'good' : 'bad', p.state),
  p.role !== 'active' && pill('warn', p.role));
