import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { atEnd } from './cleanup.js';
import { Inbox } from './peers.js';

/** One TCP connection through the relay. */
export class Wire {
  /** Bytes that may still pass, up and down, before `onSpent`. */
  allowance = { up: Infinity, down: Infinity };
  onSpent = () => this.cut();
  readonly seen = { up: '', down: '' };
  #frozen = false;

  constructor(
    readonly client: Socket,
    readonly server: Socket,
  ) {
    this.#forward(client, server, 'up');
    this.#forward(server, client, 'down');
  }

  /** Both ends see it close. What was forwarded still arrives. */
  cut() {
    this.#frozen = true;
    for (const socket of [this.client, this.server]) socket.destroySoon();
  }

  /** Half open: nothing passes any more, and only the end named, if any, is told. */
  freeze(tell?: 'client' | 'server') {
    this.#frozen = true;
    if (tell) this[tell].destroySoon();
  }

  #forward(from: Socket, to: Socket, way: 'up' | 'down') {
    from.setNoDelay().on('error', () => {});
    from.on('close', () => this.#frozen || to.destroySoon());
    from.on('data', (chunk) => {
      if (this.#frozen) return;
      const passed = chunk.subarray(0, Math.min(chunk.length, this.allowance[way]));
      if (this.seen[way].length < 4096) this.seen[way] += passed.toString('latin1');
      to.write(passed);
      if ((this.allowance[way] -= passed.length) === 0) this.onSpent();
    });
  }
}

/** A TCP relay on loopback that can play a bad network. */
export async function relay(port: number) {
  const wires = new Inbox<Wire>();
  const self = {
    url: '',
    port,
    wires,
    /** While false, connections are dropped at once. */
    up: true,
    prepare: undefined as ((wire: Wire) => void) | undefined,
    get wire() {
      return wires.all.at(-1)!;
    },
    down() {
      self.up = false;
      self.wire.cut();
    },
  };
  const listener = createServer((client) => {
    if (!self.up) return client.destroy();
    const wire = new Wire(client, connect(self.port, '127.0.0.1'));
    wires.push(wire);
    self.prepare?.(wire);
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  self.url = `ws://127.0.0.1:${(listener.address() as AddressInfo).port}`;
  atEnd(() => {
    listener.close();
    for (const { client, server } of wires.all) [client, server].forEach((end) => end.destroy());
  });
  return self;
}
