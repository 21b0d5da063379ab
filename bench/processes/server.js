// One contender's server, in a process of its own. Given a token, it asks clients to log in with it.

import { contenders, moduleOf } from '../contenders/index.js';
import { createApi } from '../work/api.js';
import { answerCommands } from './commands.js';

const [name, token] = process.argv.slice(2);
const { serve } = await import(moduleOf(name, 'server'));

const api = createApi({ notify: (news) => notify(news), broadcast: (news) => broadcast(news) });
const options = token ? { token } : contenders[name].options?.server;
const { port, broadcast, notify = broadcast, close } = await serve(api, options);

// `close` is answered when the server has begun to close, and not when it is done.
answerCommands(port, { close: (settings) => void close(settings) });
