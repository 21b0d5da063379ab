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

export async function logInAndCall(url, token, name, params) {
  const client = new Client(url);
  await new Promise((resolve) => client.on('open', resolve));
  await client.login({ token });
  return { result: await client.call(name, params), close: () => client.close() };
}
