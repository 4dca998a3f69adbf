// Says so when what is shown is no longer up to date.

import { h, render } from '../lib/dom.js';
import { clock } from '../lib/format.js';
import { message } from './widgets.js';

const STALE_MS = 15_000;

function complaint({ activity, status }) {
  const since = feed => feed.heard && ` What you see is from ${clock(feed.heard)}.`;
  if (activity.error?.unanswered) return [h('strong', {}, 'This gateway does not answer.'), since(activity), ' The console keeps trying.'];
  if (status.error && !status.error.unanswered) return [h('strong', {}, message(status.error.message)), since(status)];
  if (status.asked && Date.now() - status.asked > STALE_MS) return [h('strong', {}, 'The pool is slow to report.'), since(status)];
  return null;
}

export function showContact(banner, monitor) {
  const words = monitor && complaint(monitor);
  document.body.classList.toggle('lost', Boolean(words));
  render(banner, words && h('p', {}, words));
}
