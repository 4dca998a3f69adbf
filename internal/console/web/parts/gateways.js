// The gateways, and the clients that are connected to them.

import { h } from '../lib/dom.js';
import { clock, count, duration, number, speed } from '../lib/format.js';
import { card, empty, name, pill, table } from './widgets.js';

const ACTIVE_SECONDS = 3;

const rate = (row, total, format) => row.rates ? format(row.rates[total]) : '–';

function stateOf(gateway, member, lost) {
  if (gateway.missed) return [pill('bad', 'gone'), h('small', {}, `since ${clock(gateway.missed)}`)];
  if (gateway.trouble || lost && (member?.self ?? true)) return pill('bad', 'not answering');
  return [pill(member?.role === 'leaving' ? 'warn' : 'good', member?.role ?? 'up'), h('small', {}, `for ${duration(Math.ceil(gateway.uptime_seconds))}`)];
}

export function gatewaysCard({ status, activity, traffic }) {
  const memberOf = gateway => status.value.gateways?.find(member => member.peer === gateway.peer);
  const live = (gateway, value) => gateway.missed || gateway.trouble ? '–' : value;
  return card('gateways', 'Gateways', null, table([
    { title: 'Gateway', cell: g => [name(g.host), memberOf(g)?.self && h('span.muted', {}, ' (this one)'), h('small', {}, g.peer ?? g.nfs)] },
    { title: 'State', cell: g => stateOf(g, memberOf(g), activity.error) },
    { title: 'Clients', kind: 'number', cell: g => live(g, number(g.connected)) },
    { title: 'Calls/s', kind: 'number', cell: g => live(g, rate(g, 'calls', number)) },
  ], [...traffic.gateways, ...traffic.gone], g => g.peer));
}

export function clientsCard({ gateways }) {
  const clients = gateways.flatMap(g => g.clients.map(client => ({ ...client, via: g.peer })))
    .sort((a, b) => a.address.localeCompare(b.address, 'en', { numeric: true }));
  const connected = gateways.reduce((total, g) => total + g.connected, 0);
  const about = c => [
    count(c.connections, 'connection'), c.via && ` to ${c.via}`, c.idle_seconds > ACTIVE_SECONDS && `, idle for ${duration(Math.round(c.idle_seconds))}`,
  ];
  return card('clients', 'Clients', connected > clients.length && `the ${clients.length} most recently active of ${number(connected)}`,
    clients.length === 0 ? empty('No client is connected.') : table([
      { title: 'Address', cell: c => [name(c.address), h('small', {}, about(c))] },
      { title: 'Calls/s', kind: 'number', cell: c => rate(c, 'calls', number) },
      { title: 'Read', kind: 'number', cell: c => rate(c, 'read_bytes', speed) },
      { title: 'Write', kind: 'number', cell: c => rate(c, 'written_bytes', speed) },
    ], clients, c => `${c.address} ${c.via}`));
}
