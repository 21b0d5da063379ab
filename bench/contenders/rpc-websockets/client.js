import { Client } from 'rpc-websockets';

export async function connect(url, news) {
  const client = new Client(url);
  await new Promise((resolve) => client.on('open', resolve));
  client.on('news', news);
  return {
    call: (name, params) => client.call(name, params),
    notify: (name, params) => client.notify(name, params),
    listen: () => client.subscribe('news'),
    close: () => client.close(),
  };
}
