// The live charts: the pool as its clients see it, and each partition.

import { h } from '../lib/dom.js';
import { duration, number, percent, share, size, speed } from '../lib/format.js';
import { healthStrip, meter, roundUp, roundUpBytes, spanOf, timeChart, toneOfFill } from './charts.js';
import { chipAndState } from './partition.js';
import { card } from './widgets.js';

const or = (value, format) => Number.isFinite(value) ? format(value) : '–';

/** The values at the top of charts that are to hold all these rates. */
function scalesFor(rates) {
  const most = (total, least) => rates.reduce((high, each) => Math.max(high, each?.[total] ?? 0), least);
  return {
    calls: roundUp(most('calls', 10)),
    latency: roundUp(most('latency', 0.0001)),
    bytes: roundUpBytes(most('read_bytes', most('written_bytes', 100 * 1024))),
  };
}

// In these, ratesIn picks the rates to show from a sample.

const latencyChart = (label, samples, ratesIn, scales) => timeChart({
  label, samples, top: scales.latency, format: duration,
  series: [{ tone: 'teal', value: sample => ratesIn(sample)?.latency }],
});

const throughputChart = (label, samples, ratesIn, scales) => timeChart({
  label, samples, top: scales.bytes, format: speed,
  series: [
    { tone: 'read', value: sample => ratesIn(sample)?.read_bytes },
    { tone: 'write', value: sample => ratesIn(sample)?.written_bytes },
  ],
});

const readAndWrite = rates => h('span.keys', {},
  h('span.key.read', {}, or(rates?.read_bytes, speed), h('small', {}, ' read')),
  h('span.key.write', {}, or(rates?.written_bytes, speed), h('small', {}, ' write')));

const tile = (id, title, figure, detail, chart) =>
  h('section.card.tile', { id }, h('h2', {}, title), h('p.figure', {}, figure), h('p.detail', {}, detail), chart);

function spaceTile({ capacity, free, reserved }) {
  const fill = share(capacity - free, capacity);
  return tile('space', 'Free space', size(free), `of ${size(capacity)}`, h('div.gauge', {},
    h('p.keys', {},
      h(`span.key.${toneOfFill(fill)}`, {}, percent(fill), h('small', {}, ' full')),
      reserved > 0 && h('span.key.faint', {}, size(reserved), h('small', {}, ' reserved'))),
    meter('Fill of the pool', [toneOfFill(fill), fill], ['faint', share(reserved, capacity)])));
}

export function poolTiles(status, { samples, latest }) {
  const now = latest?.pool, ratesIn = sample => sample.pool, scales = scalesFor(samples.map(ratesIn));
  return h('div.tiles', {},
    spaceTile(status),
    tile('calls', 'Client calls', or(now?.calls, n => `${number(n)}/s`),
      now?.errors > 0 ? h('span.ink.bad', {}, `${number(now.errors)}/s failed or put off`) : now && 'none failed',
      timeChart({
        label: 'Calls a second', samples, top: scales.calls, format: n => `${number(n)}/s`,
        series: [{ tone: 'accent', value: s => s.pool?.calls }, { tone: 'bad', value: s => s.pool?.errors || null }],
      })),
    tile('latency', 'Latency', or(now?.latency, duration), now?.calls === 0 ? 'no calls just now' : 'mean of client calls',
      latencyChart('Latency of client calls', samples, ratesIn, scales)),
    tile('throughput', 'Throughput', or(now?.read_bytes + now?.written_bytes, speed), readAndWrite(now),
      throughputChart('Throughput of clients', samples, ratesIn, scales)));
}

function partitionRow(p, status, { samples, latest }, scales) {
  const of = sample => sample?.partitions.get(p.name), ratesIn = sample => of(sample)?.rates;
  const now = ratesIn(latest), fill = share(p.capacity - p.free, p.capacity);
  const cell = (kind, figures, chart) => h(`div.${kind}`, {}, h('p', {}, figures), chart);
  return h('div.vitals', { 'data-key': p.name },
    h('div.health', {},
      h('p', {}, chipAndState(p, status)),
      h('p.url', { title: p.url }, p.url),
      healthStrip(`Health of ${p.name}`, samples, sample => of(sample)?.up)),
    cell('fill', [percent(fill), h('small', {}, ` full · ${size(p.free)} free`)], timeChart({
      label: `Fill of ${p.name}`, samples, top: 1, series: [{ tone: toneOfFill(fill), value: sample => of(sample)?.fill }],
    })),
    cell('latency', [or(now?.latency, duration), h('small', {}, ' latency', h('span.optional', {}, ` · ${or(now?.calls, number)} calls/s`))],
      latencyChart(`Latency of ${p.name}`, samples, ratesIn, scales)),
    cell('throughput', readAndWrite(now), throughputChart(`Throughput of ${p.name}`, samples, ratesIn, scales)));
}

export function partitionsCard(status, traffic) {
  const up = status.partitions.filter(p => p.state === 'up').length;
  const span = duration(Math.round(spanOf(traffic.samples) / 1000));
  const scales = scalesFor(traffic.samples.flatMap(sample => [...sample.partitions.values()].map(p => p.rates))); // shared, so that rows compare
  return card('vitals', 'Partitions', `${up} of ${status.partitions.length} up · charts show the last ${span}`,
    status.partitions.map(p => partitionRow(p, status, traffic, scales)));
}
