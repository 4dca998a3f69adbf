// Turns the gateways' running totals into rates, and keeps their recent history.

import { share } from './format.js';

const HISTORY_MS = 5 * 60_000;
const TOTALS = ['calls', 'errors', 'seconds', 'read_bytes', 'written_bytes'];

const ratesOf = rate => Object.fromEntries(TOTALS.map(name => [name, rate(name)]));

// A client's totals fall when one of its connections closes.
const between = (before, now, seconds) => before && ratesOf(name => Math.max((now[name] ?? 0) - (before[name] ?? 0), 0) / seconds);

function sum(all) {
  const known = all.filter(Boolean);
  if (known.length === 0) return null;
  const rates = ratesOf(name => known.reduce((total, each) => total + each[name], 0));
  return { ...rates, latency: rates.calls > 0 ? rates.seconds / rates.calls : null };
}

function withRates(now, before) {
  const seconds = now.uptime_seconds - before?.uptime_seconds;
  if (now.trouble || before?.trouble || !(seconds > 0)) before = null; // it is new, or has restarted
  const earlier = new Map(Object.entries(before?.partitions ?? {}));
  return {
    ...now,
    rates: sum([between(before, now, seconds)]),
    partitionRates: new Map(Object.entries(now.partitions).map(([name, p]) => [name, between(earlier.get(name), p, seconds)])),
    clients: now.clients.map(c => ({ ...c, rates: between(before && (before.clients.find(b => b.address === c.address) ?? {}), c, seconds) })),
  };
}

// A gateway may come back with another port for its peers.
const placeOf = gateway => `${gateway.peer?.replace(/:\d+$/, '')} ${gateway.nfs}`;

export class Traffic {
  /** Each is {time, pool: rates, partitions: Map of name to {up, fill, rates}}. Rates are null if not known. */
  samples = [];

  /** As the API lists them, with rates. */
  gateways = [];

  /** Those that were listed earlier, each with the time at which it was missed. */
  gone = [];

  get latest() {
    return this.samples.at(-1);
  }

  add(activity, status) {
    const before = this.gateways;
    this.gateways = activity.gateways.map(now => withRates(now, before.find(b => b.peer === now.peer)));
    this.gone = [...this.gone, ...before.map(g => ({ ...g, missed: Date.now() }))]
      .filter(old => old.peer && !this.gateways.some(g => placeOf(g) === placeOf(old)));
    this.#keep(sum(this.gateways.map(g => g.rates)), (status?.partitions ?? []).map(p => [p.name, {
      up: p.state === 'up',
      fill: share(p.capacity - p.free, p.capacity),
      rates: sum(this.gateways.map(g => g.partitionRates.get(p.name))),
    }]));
  }

  addGap() {
    this.#keep(null, []);
  }

  #keep(pool, partitions) {
    const time = Date.now();
    this.samples = [...this.samples.filter(s => s.time > time - HISTORY_MS), { time, pool, partitions: new Map(partitions) }];
  }
}
