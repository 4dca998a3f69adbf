// Numbers, sizes and times, for people and from them.

const UNITS = 'KMGTPE';

export const number = n => n.toLocaleString('en-US', { maximumFractionDigits: n < 10 ? 1 : 0 });

export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;

export function size(bytes) {
  if (bytes < 1023.5) return `${Math.round(bytes)} B`;
  let value = bytes / 1024, unit = 0;
  for (; value >= 1023.5; unit++) value /= 1024;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${UNITS[unit]}iB`;
}

export const speed = bytesPerSecond => `${size(bytesPerSecond)}/s`;

export function parseSize(text) {
  const match = text.match(/^(\d+(?:\.\d+)?)\s*(?:([KMGTPE])i?B?|B)?$/i);
  if (!match) throw new Error(`“${text}” is not a size. Write a number and a unit, like 512M or 1.5T.`);
  return Math.floor(match[1] * 1024 ** (match[2] ? 1 + UNITS.indexOf(match[2].toUpperCase()) : 0));
}

export const percent = share => share > 0 && share < 0.001 ? '<0.1%' : `${number(100 * share)}%`;

export const share = (part, whole) => whole > 0 ? part / whole : 0;

export function duration(seconds) {
  if (seconds < 0.001) return `${Math.round(seconds * 1e6)} µs`;
  if (seconds < 1) return `${number(seconds * 1000)} ms`;
  if (seconds < 120) return `${number(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : count(Math.round(seconds / 86400), 'day');
}

const local = time => new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString();

export const clock = time => local(time).slice(11, 19);

export const date = text => local(Date.parse(text)).slice(0, 16).replace('T', ' ');
