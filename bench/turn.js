// One contender's turn at a load, as the load's `meter` and `freshServer` ask.

/** Does the work, and gives its rate for each second of the server's CPU time. */
async function byServerCpu(server, work) {
  const before = await server.ask('cpu');
  const { done, latencies } = await work();
  return { rate: done / ((await server.ask('cpu')) - before), latencies };
}

/** Resolves to `{ rate, latencies }`. If there are `profiles`, a fresh server's work joins them. */
export async function takeTurn(load, pair, profiles) {
  const [workload, settings] = load.work;
  const work = () => pair.turn(workload, { ...settings, ms: load.turnMs });
  if (load.freshServer) {
    await pair.renewServer();
    await profiles?.start(pair, 'server');
  }
  const figures = await (load.meter === 'cpu' ? byServerCpu(pair.processes.server, work) : work());
  if (load.freshServer) await profiles?.stop(pair, 'server');
  return figures;
}
