// What every contender's server offers.

/** `notify` and `broadcast` send their params to the clients' `news`. */
export function createApi({ notify, broadcast }) {
  let [noted, sent, produced] = [0, 0, 0];

  const burstOf =
    (send) =>
    async ({ count }) => {
      for (let left = count; left > 0; left--) send({ n: ++sent });
      return sent;
    };

  return {
    methods: {
      add: async ({ a, b }) => a + b,
      echo: async (params) => params,
      note: async ({ n }) => void (noted += n),
      noted: async () => noted,
      notifyBurst: burstOf(notify),
      broadcastBurst: burstOf(broadcast),
      produced: async () => produced,
    },
    streams: {
      // The producer ends the stream, since one with no flow control never gets to read a cancel.
      async *items({ ms }) {
        const end = performance.now() + ms;
        produced = 0;
        while (produced % 64 !== 0 || performance.now() < end) yield { n: produced++ };
      },
      /** A slow stream, as of a long answer: an item every 50 ms. */
      async *ticks({ count }) {
        for (let n = 0; n < count; n++) {
          yield { n };
          await new Promise((resolve) => setTimeout(resolve, 50));
        }
      },
    },
  };
}
