import type { ResolvedLimits } from '../protocol/limits.js';
import type { BackPressureHost, BackPressure as Pausing } from './back-pressure.js';
import type { ProtocolSettings } from './options.js';
import { hasRoomForUnread, overflowOf } from './overflow.js';
import type { CallScheduler } from './scheduler.js';

/** A page cannot pause a socket, so all that is left is to give up when too much waits. */
export class BackPressure implements Pick<Pausing, keyof Pausing> {
  readonly #host: BackPressureHost;
  readonly #scheduler: CallScheduler;
  readonly #limits: ResolvedLimits;
  #unreadBytes = 0;
  #lastWaitingBytes = 0;

  constructor(host: BackPressureHost, scheduler: CallScheduler, { limits }: ProtocolSettings) {
    this.#host = host;
    this.#scheduler = scheduler;
    this.#limits = limits;
  }

  addUnreadBytes(bytes: number): boolean {
    return hasRoomForUnread((this.#unreadBytes += bytes), this.#limits);
  }

  async readDuring(wait: () => Promise<unknown>): Promise<void> {
    await wait();
  }

  onExpectInput(): void {}

  update(): void {
    const { waitingBytes } = this.#scheduler;
    const overflow = overflowOf(this.#lastWaitingBytes, waitingBytes, this.#limits);
    this.#lastWaitingBytes = waitingBytes;
    if (overflow && this.#host.writable) this.#host.fail(overflow);
  }

  end(): void {}
}
