// A two-way call and a stream against the URL given.

import process from 'node:process';
import { connect } from 'wirepeer';

const peer = connect(process.argv[2], { methods: { name: () => 'client' } });
const items = [];
for await (const item of peer.stream('count')) items.push(item);
console.log(await peer.request('greet'), items.join());
await peer.close();
