/** Runs `step` in `lanes` loops until the time is up. Each step returns how much it did. */
export async function measure(ms, lanes, step) {
  const latencies = [];
  const start = performance.now();
  let [done, steps, over] = [0, 0, false];
  async function lane() {
    while (!over) {
      // Under heavy load the clock is read for a sample of the calls, or it would show in the rate.
      const timed = lanes < 16 || ++steps % 17 === 0;
      const before = timed && performance.now();
      const count = await step(done);
      done += count;
      if (!timed) continue;
      const now = performance.now();
      latencies.push(now - before);
      over ||= now - start >= ms;
    }
  }
  await Promise.all(Array.from({ length: lanes }, lane));
  return { done, rate: (done * 1000) / (performance.now() - start), latencies };
}
