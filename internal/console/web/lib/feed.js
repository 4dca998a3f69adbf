// An answer that is asked for again and again.

export class Feed {
  /** The last answer, when it came, and why none has come since. */
  value = null;
  heard = null;
  error = null;

  /** When the question that is still open was asked. */
  asked = null;

  #wake = null;
  #hurried = false;

  /** Runs ask, and then onChange, every so many seconds until the signal fires. */
  constructor(ask, seconds, onChange, signal) {
    this.#run(ask, seconds, onChange, signal);
  }

  /** Asks again at once, as after a change. */
  refresh() {
    this.#hurried = true;
    this.#wake?.();
  }

  async #run(ask, seconds, onChange, signal) {
    while (!signal.aborted) {
      [this.asked, this.#hurried] = [Date.now(), false];
      try {
        this.value = await ask(signal);
        [this.heard, this.error] = [Date.now(), null];
      } catch (error) {
        this.error = error;
      }
      this.asked = null;
      if (signal.aborted) return;
      onChange(this);
      await new Promise(wake => {
        this.#wake = wake;
        setTimeout(wake, this.#hurried ? 0 : seconds * 1000);
      });
    }
  }
}
