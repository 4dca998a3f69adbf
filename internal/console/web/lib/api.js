// Calls the admin API, and keeps the token for as long as the tab is open.

const TOKEN = 'nfsq-token';
const UNAUTHORIZED = 401;

/** A failure in the gateway's words. Its status is 0 if the gateway gave no answer. */
class Failure extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
    this.unanswered = status === 0;
  }
}

async function post(route, args, token, signal) {
  let response, body;
  try {
    response = await fetch(`api/v1/${route}`, {
      method: 'POST',
      headers: { 'Authorization': `Bearer ${token}`, 'Content-Type': 'application/json' },
      body: JSON.stringify(args),
      signal,
    });
    body = await response.json();
  } catch {
    throw new Failure(0, 'The gateway does not answer. Check that `nfsq serve` runs.');
  }
  if (!response.ok) throw new Failure(response.status, body.error);
  return body;
}

export async function call(route, args = {}, signal = undefined) {
  const token = sessionStorage.getItem(TOKEN);
  try {
    return await post(route, args, token, signal);
  } catch (failure) {
    if (failure.status === UNAUTHORIZED && session.active && token === sessionStorage.getItem(TOKEN)) {
      session.end('The gateway has a new token. Sign in again.');
    }
    throw failure;
  }
}

export const session = {
  onChange() {},

  /** Why the last session ended, or the last link did not work. */
  complaint: '',

  get active() {
    return sessionStorage.getItem(TOKEN) !== null;
  },

  async begin(token) {
    const wrong = new Error('That is not this gateway’s token. `nfsq token` on its host prints it.');
    if (!/^[ -~]+$/.test(token)) throw wrong; // no header could carry it
    await post('token', {}, token).catch(failure => {
      throw failure.status === UNAUTHORIZED ? wrong : failure;
    });
    sessionStorage.setItem(TOKEN, token);
    this.onChange();
  },

  async redeem(code) {
    try {
      sessionStorage.setItem(TOKEN, (await post('console/sign-in', { code }, '')).token);
    } catch (failure) {
      this.complaint = failure.message;
    }
    this.onChange();
  },

  end(complaint = '') {
    sessionStorage.removeItem(TOKEN);
    this.complaint = complaint;
    this.onChange();
  },
};
