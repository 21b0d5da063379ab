import type { Cancel } from '../util/async.js';

/** A page's `window`. Under Node it has neither events nor a document. */
const page = globalThis as Partial<EventTarget> & {
  document?: Partial<EventTarget> & { visibilityState?: string };
};

/** A tab that is shown after this many ms without a frame may have been asleep. */
const LONG_SILENCE = 15_000;

/**
 * Calls `wake` when a page has reason to doubt its link: when it comes back online, and when it is
 * shown after a long silence.
 *
 * @param heardAt When the link last worked, by `Date.now()`. No other clock counts a laptop's sleep,
 *   and if this one is set wrong, that costs a ping.
 */
export function onWake(heardAt: () => number, wake: () => void): Cancel {
  const { document } = page;
  const onShown = (): void => {
    if (document!.visibilityState === 'visible' && Math.abs(Date.now() - heardAt()) > LONG_SILENCE)
      wake();
  };
  page.addEventListener?.('online', wake);
  document?.addEventListener?.('visibilitychange', onShown);
  return () => {
    page.removeEventListener?.('online', wake);
    document?.removeEventListener?.('visibilitychange', onShown);
  };
}
