import { connect } from 'wirepeer';
import { serve } from 'wirepeer/server';

export async function POST(request) {
  const server = await serve({ port: 0, methods: { echo: (params) => params } });
  const peer = connect(server.url, { reconnect: false, timeout: 10_000 });
  const result = await peer.request('echo', await request.json()).catch(({ message }) => message);
  await server.close();
  return Response.json(result);
}
