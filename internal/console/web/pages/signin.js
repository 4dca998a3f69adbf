// Asks for the token.

import { session } from '../lib/api.js';
import { h } from '../lib/dom.js';
import { field, form, problem } from '../parts/widgets.js';

export function signInPage() {
  const token = h('input', { type: 'password', id: 'token', required: true, autocomplete: 'current-password' });
  const outcome = h('div', {}, session.complaint && problem(session.complaint));
  return form({ id: 'sign-in', class: 'card' }, outcome, () => session.begin(token.value.trim()),
    h('h1', {}, 'Sign in'),
    h('p.muted', {}, 'On the gateway’s host, ', h('code', {}, 'nfsq console'), ' prints a link that signs you in. Or paste what ',
      h('code', {}, 'nfsq token'), ' prints.'),
    field('Token', token),
    outcome,
    h('button.primary', { type: 'submit' }, 'Sign in'));
}
