// Keeps the pool's state up to date while someone is signed in.

import { call } from './api.js';
import { Feed } from './feed.js';
import { Traffic } from './traffic.js';

// A gateway answers for its activity from memory, so one that takes longer is gone.
const PATIENCE_MS = 5000;

export class Monitor {
  traffic = new Traffic();

  #life = new AbortController();
  #changes = new EventTarget();

  constructor() {
    const { signal } = this.#life;
    const tell = () => this.#changes.dispatchEvent(new Event('change'));
    this.status = new Feed(() => call('status', {}, signal), 1, tell, signal);
    this.jobs = new Feed(() => call('jobs', {}, signal), 1, tell, signal);
    this.activity = new Feed(() => call('activity', {}, AbortSignal.timeout(PATIENCE_MS)), 1, ({ value, error }) => {
      if (error) this.traffic.addGap();
      else this.traffic.add(value, this.status.value);
      tell();
    }, signal);
  }

  /** Calls show now and after every change, until the signal fires. */
  watch(show, signal) {
    this.#changes.addEventListener('change', () => show(), { signal });
    show();
  }

  refresh() {
    this.status.refresh();
    this.jobs.refresh();
  }

  stop() {
    this.#life.abort();
  }
}
