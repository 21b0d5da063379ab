import { openPage } from './browser/page-host.js';
import { startChild } from './processes/child.js';

/** Far longer than any start or turn, so only a contender that has lost a message takes this long. */
const STALL_MS = 60_000;

export function unlessStalled(promise, what) {
  let timer;
  const stalled = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${what} took over ${STALL_MS} ms`)), STALL_MS);
  });
  return Promise.race([promise, stalled]).finally(() => clearTimeout(timer));
}

/** The processes of one `place`: a server and its `clients` for each contender, made on demand. */
export class Stage {
  #pairs = new Map();
  #children = [];
  #page;

  constructor({ place, clients }) {
    this.place = place;
    this.clients = clients;
  }

  /**
   * Resolves to `{ name, processes, turn(workload, settings), renewServer() }`. Each `copy` of a
   * contender has processes of its own.
   */
  async pair(name, copy = 0) {
    const key = `${name} ${copy}`;
    if (!this.#pairs.has(key)) {
      this.#pairs.set(key, await unlessStalled(this.#start(name), `Starting ${name}`));
    }
    return this.#pairs.get(key);
  }

  async close() {
    // Clients go first, since some of them crash when their server does.
    await this.#page?.close();
    for (const child of this.#children.toReversed()) await child.stop();
  }

  async #start(name) {
    const server = await this.#fork('server.js', name);
    const entrance =
      this.place === 'link' ? await this.#fork('relay.js', server.greeting, 25) : server;
    const url = `ws://127.0.0.1:${entrance.greeting}`;
    const inPage = this.place === 'chromium';
    const client = inPage
      ? await (this.#page ??= await openPage()).addClient(name, url)
      : await this.#fork('client.js', name, url);
    await client.ask('grow', { total: this.clients });
    const processes = inPage ? { server } : { server, client };
    const turn = (workload, settings) =>
      unlessStalled(client.ask(workload, settings), `${name}'s turn`);

    /** Moves the clients, whose process stays warm, to a new server process. Only for 'node'. */
    const renewServer = async () => {
      const old = processes.server;
      processes.server = await unlessStalled(this.#fork('server.js', name), `Starting ${name}`);
      await turn('move', { to: `ws://127.0.0.1:${processes.server.greeting}` });
      this.#children.splice(this.#children.indexOf(old), 1);
      await old.stop();
      await turn('grow', { total: this.clients });
    };
    return { name, processes, turn, renewServer };
  }

  async #fork(file, ...args) {
    const child = await startChild(file, ...args);
    this.#children.push(child);
    return child;
  }
}
