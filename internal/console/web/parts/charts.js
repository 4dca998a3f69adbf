// Charts in SVG. They stretch to their box, so their words are HTML beside them.

import { h, svg } from '../lib/dom.js';

const WIDTH = 300, HEIGHT = 100;
const SHORTEST_SPAN_MS = 5000;

const canvas = (kind, label, ...shapes) => svg('svg', {
  class: kind, viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', role: 'img', 'aria-label': label,
}, shapes);

/** The milliseconds that a chart of these samples shows. It grows with the history. */
export const spanOf = samples => Math.max(samples.at(-1)?.time - samples[0]?.time || 0, SHORTEST_SPAN_MS);

function timeAxis(samples) {
  const span = spanOf(samples), start = samples.at(-1)?.time - span;
  return time => Number((WIDTH * (time - start) / span).toFixed(1));
}

/** The next of 1, 2, 3, 5, 10, 20, … */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 5, 10].find(step => step * power >= value);
}

export function roundUpBytes(bytes) {
  const unit = 1024 ** Math.floor(Math.log2(bytes) / 10);
  return unit * (bytes / unit > 500 ? 1024 : roundUp(bytes / unit));
}

/** Splits samples into runs for which kindOf is the same. */
function runs(samples, kindOf) {
  const all = [];
  for (const sample of samples) {
    const kind = kindOf(sample);
    if (all.length === 0 || all.at(-1).kind !== kind) all.push({ kind, samples: [] });
    all.at(-1).samples.push(sample);
  }
  return all;
}

/**
 * Draws each series, {tone, value: sample => number}, over time. A value that is not a number leaves a gap.
 * The value at the top is written with format, if there is one.
 */
export function timeChart({ label, samples, series, top, format }) {
  const x = timeAxis(samples), y = value => (HEIGHT * (1 - value / top)).toFixed(1);
  const shapes = series.map(({ tone, value }) => {
    const lines = runs(samples, sample => Number.isFinite(value(sample))).filter(run => run.kind)
      .map(run => run.samples.map(sample => [x(sample.time), y(value(sample))]));
    return svg('g', { class: tone },
      svg('path', { class: 'area', d: lines.map(l => `M${l[0][0]},${HEIGHT}L${l.join(' ')}V${HEIGHT}Z`).join('') }),
      svg('path', { class: 'line', d: lines.map(l => `M${l[0]}L${l.join(' ')}`).join('') }));
  });
  return h('div.chart', {}, canvas('plot', label, shapes), format && h('span.scale', {}, format(top)));
}

/** Draws a band that is green while isUp(sample) is true, and red while it is false. */
export function healthStrip(label, samples, isUp) {
  const x = timeAxis(samples);
  return canvas('strip', label, runs(samples, isUp).map((run, i, all) => {
    const from = x(run.samples[0].time), to = all[i + 1] ? x(all[i + 1].samples[0].time) : WIDTH;
    return run.kind !== undefined && svg('rect', { class: run.kind ? 'good' : 'bad', x: from, width: to - from, height: HEIGHT });
  }));
}

/** Draws parts, each [tone, share of the whole], end to end. */
export function meter(label, ...parts) {
  let end = 0;
  return canvas('meter', label, parts.map(([tone, part]) => {
    const x = end, width = part > 0 ? Math.max(part * WIDTH, 1) : 0;
    end += width;
    return svg('rect', { class: tone, x, width, height: HEIGHT });
  }));
}

export const toneOfFill = fill => fill >= 0.95 ? 'bad' : fill >= 0.85 ? 'warn' : 'accent';
