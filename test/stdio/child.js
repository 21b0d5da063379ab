import { Peer } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';

const peer = new Peer(streamSocket(process.stdin, process.stdout), {
  methods: {
    echo: async (params) => params,
    close: () => void peer.close().then(() => console.error('closed')),
    exit() {
      for (let n = 0; n < 50; n++) peer.notify('note', [n]);
      process.exit(3);
    },
  },
});
