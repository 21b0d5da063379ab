import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { cleanUp } from '../support/cleanup.js';
import { type FakeSocket, pass, simulated } from '../support/fake-socket.js';
import { events, result } from '../support/peers.js';

const CONNECT_TIMEOUT = 700;
const DELAY = 300;
const WINDOW = 2000;
const TIMEOUT = 5000;

type Fate = 'queued' | 'sent' | 'answered' | 'lost' | 'unsent' | 'given up';

/** What the docs promise, with no timers or sockets of its own. */
class Model {
  state = 'connecting';
  link: 'dialling' | 'up' | 'waiting' | 'none' = 'dialling';
  now = 0;
  /** When the attempt times out, or the next begins. */
  due = CONNECT_TIMEOUT;
  dials = 1;
  session = false;
  expiry = Infinity;
  opens: boolean[] = [];
  calls: { fate: Fate; deadline: number; wasSent: boolean }[] = [];

  constructor(readonly resume: boolean) {}

  move(from: Fate, to: Fate) {
    for (const call of this.calls.filter(({ fate }) => fate === from)) {
      call.fate = to;
      call.wasSent ||= to === 'sent';
    }
  }

  forget() {
    this.session = false;
    this.expiry = Infinity;
    this.move('sent', 'lost');
  }

  open(remembered: boolean) {
    const resumed = this.session && remembered;
    if (!resumed) this.forget();
    Object.assign(this, {
      state: 'open',
      link: 'up',
      due: Infinity,
      session: this.resume,
      expiry: Infinity,
    });
    this.opens.push(resumed);
    this.move('queued', 'sent');
  }

  lose(code: number) {
    if (code === 1008) return this.close();
    if (code !== 1006 || !this.session) this.forget();
    else this.expiry = Math.min(this.expiry, this.now + WINDOW);
    Object.assign(this, { state: 'reconnecting', link: 'waiting', due: this.now + DELAY });
  }

  close() {
    this.forget();
    this.move('queued', 'unsent');
    Object.assign(this, { state: 'closed', link: 'none', due: Infinity });
  }

  tick() {
    this.now++;
    for (const call of this.calls) {
      if (call.deadline === this.now && ['queued', 'sent'].includes(call.fate))
        call.fate = 'given up';
    }
    if (this.now === this.expiry) {
      this.forget();
      if (this.link === 'dialling') return this.lose(1006);
    }
    if (this.now !== this.due) return;
    if (this.link === 'dialling') return this.lose(1006);
    Object.assign(this, {
      link: 'dialling',
      due: this.now + CONNECT_TIMEOUT,
      dials: this.dials + 1,
    });
  }
}

const step = fc.oneof(
  { weight: 5, arbitrary: fc.tuple(fc.constant('open'), fc.constantFrom(1, 1, 0)) },
  {
    weight: 3,
    arbitrary: fc.tuple(
      fc.constant('drop'),
      fc.constantFrom(1006, 1006, 1006, 1006, 1006, 1001, 1001, 1008),
    ),
  },
  { weight: 1, arbitrary: fc.tuple(fc.constant('error'), fc.constant(0)) },
  {
    weight: 6,
    arbitrary: fc.tuple(fc.constant('wait'), fc.constantFrom(13, 331, 331, 331, 1103, 5021)),
  },
  { weight: 5, arbitrary: fc.tuple(fc.constant('call'), fc.constant(0)) },
  { weight: 2, arbitrary: fc.tuple(fc.constantFrom('answer', 'abort'), fc.nat(5)) },
  { weight: 1, arbitrary: fc.tuple(fc.constant('close'), fc.nat(4)) },
);

test('the connection follows its model, with and without resume', async () => {
  const property = fc.asyncProperty(
    fc.boolean(),
    fc.array(step, { maxLength: 50, size: 'max' }),
    async (resume, steps) => {
      const model = new Model(resume);
      const { peer, sockets } = simulated({
        resume,
        heartbeat: false,
        timeout: TIMEOUT,
        connectTimeout: CONNECT_TIMEOUT,
        reconnect: { minDelay: DELAY, maxDelay: DELAY },
      });
      const [opens, closes] = [events(peer, 'open'), events(peer, 'close')];
      const calls: { fate?: Fate; controller: AbortController }[] = [];
      const data = ({ sent }: FakeSocket) =>
        sent.filter(({ method }) => !method.startsWith('rpc.'));
      let session = { token: '', since: 0 };

      for (const [action, n] of [...steps, ['close', 0] as const]) {
        const socket = sockets.at(-1)!;
        const live = model.link === 'dialling' || model.link === 'up';
        if (action === 'open' && model.link === 'dialling') {
          model.open(n === 1);
          socket.open();
          if (!model.opens.at(-1))
            session = { token: `T${sockets.length}`, since: sockets.length - 1 };
          const received = sockets.slice(session.since).flatMap(data).length;
          if (resume)
            socket.receive(
              result(socket.sent[0].id, {
                token: session.token,
                window: WINDOW,
                ackBytes: 1e6,
                received,
              }),
            );
        } else if (action === 'drop' || action === 'error') {
          if (live) model.lose(n || 1006);
          if (n) socket.drop(n);
          else socket.fire('error');
        } else if (action === 'wait') {
          for (let ms = 0; ms < n; ms++) model.tick();
          await pass(n);
        } else if (action === 'call') {
          const call: (typeof calls)[0] = { controller: new AbortController() };
          const fate = ({ open: 'sent', closed: 'unsent' } as const)[model.state] ?? 'queued';
          model.calls.push({ fate, deadline: model.now + TIMEOUT, wasSent: fate === 'sent' });
          peer.request('m', [], { id: calls.push(call) - 1, signal: call.controller.signal }).then(
            () => (call.fate = 'answered'),
            ({ sent }) => (call.fate = sent === undefined ? 'given up' : sent ? 'lost' : 'unsent'),
          );
        } else if (
          action === 'answer' &&
          model.link === 'up' &&
          model.calls.at(-n)?.fate === 'sent'
        ) {
          model.calls.at(-n)!.fate = 'answered';
          socket.receive(result(calls.indexOf(calls.at(-n)!), 0));
        } else if (
          action === 'abort' &&
          ['queued', 'sent'].includes(model.calls.at(-n)?.fate ?? '')
        ) {
          model.calls.at(-n)!.fate = 'given up';
          calls.at(-n)!.controller.abort();
        } else if (action === 'close' && n === 0) {
          model.close();
          await peer.close();
        }
        await pass(0);

        expect([peer.state, sockets.length]).toEqual([model.state, model.dials]);
        expect(opens.all.map(({ resumed }) => resumed)).toEqual(model.opens);
        expect(closes.all).toHaveLength(model.state === 'closed' ? 1 : 0);
        expect(sockets.filter(({ readyState }) => readyState < 2).length).toBeLessThanOrEqual(1);
        expect(calls.map(({ fate }) => fate)).toEqual(
          model.calls.map(({ fate }) => (['queued', 'sent'].includes(fate) ? undefined : fate)),
        );
        const onWire = sockets.flatMap(data).filter(({ method }) => method === 'm');
        expect(onWire.map(({ id }) => id)).toEqual(
          model.calls.flatMap(({ wasSent }, id) => (wasSent ? [id] : [])),
        );
      }
      expect([vi.getTimerCount(), sockets.flatMap(({ listeners }) => [...listeners])]).toEqual([
        0,
        [],
      ]);
    },
  );
  await fc.assert(property.afterEach(cleanUp), { seed: 5, numRuns: 300 });
}, 60_000);
