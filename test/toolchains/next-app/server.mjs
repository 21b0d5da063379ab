import { createServer } from 'node:http';
import next from 'next';
import { serve } from 'wirepeer/server';

const app = next({ dev: false, hostname: '127.0.0.1' });
await app.prepare();
const server = createServer(app.getRequestHandler());
let dials = 0;
const methods = {
  echo: (params) => params,
  async *dials() {
    yield dials;
  },
};
(await serve({ server, path: '/rpc', methods })).on('connection', () => dials++);
server.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`));
