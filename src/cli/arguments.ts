// The command line: its help text, and its parser.

import { validateHeaderName, validateHeaderValue } from 'node:http';
import { parseArgs } from 'node:util';
import { socketUrl } from '../client/dial.js';
import type { Version } from '../protocol/messages.js';
import { toError } from '../util/errors.js';
import { UsageError } from './errors.js';
import type { TokenSource } from './input.js';

export const HELP = `Talk to a JSON-RPC server over WebSocket.

Usage:
  wirepeer call     URL METHOD [PARAMS]    print the result
  wirepeer notify   URL METHOD [PARAMS]    send a notification
  wirepeer stream   URL METHOD [PARAMS]    print each item as a line of JSON
  wirepeer listen   URL [METHOD [PARAMS]]  print each notification as a line of JSON,
                                           after calling METHOD if one is given
  wirepeer describe URL                    list the methods, from rpc.discover
  wirepeer shell    URL                    open a prompt

PARAMS is a JSON array or object, @file, or - for standard input.

Options:
  -H, --header 'Name: value'   send a header with the upgrade; may be repeated
      --token-file PATH        log in with the token in this file
      --token-env NAME         log in with the token in this environment variable
  -t, --timeout MS             how long to wait for a reply (default 30000; 0 for no limit)
  -p, --protocol-version V     2.0 (default), 1.0, or none for DevTools
  -h, --help                   print this
  -v, --version                print wirepeer's version

Examples:
  wirepeer call ws://localhost:8080 add '[1, 2]'
  wirepeer call wss://example.com/rpc find @query.json -H 'Authorization: Bearer abc' | jq .name
  wirepeer stream ws://localhost:8080 count '{"to": 100}' | head -3
  wirepeer listen ws://localhost:8545 eth_subscribe '["newHeads"]'

Exit codes: 1 the call failed, 2 bad usage, 3 no connection or no reply, 130 interrupted.
`;

/** How many arguments each command takes after the URL: at least, and at most. */
const ARITY = {
  call: [1, 2],
  notify: [1, 2],
  stream: [1, 2],
  listen: [0, 2],
  describe: [0, 0],
  shell: [0, 0],
} as const;

const FLAGS = {
  header: { type: 'string', short: 'H', multiple: true },
  'token-file': { type: 'string' },
  'token-env': { type: 'string' },
  timeout: { type: 'string', short: 't' },
  'protocol-version': { type: 'string', short: 'p' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const;

/** A parsed and validated command line. */
export interface Invocation {
  command: keyof typeof ARITY;
  url: string;
  /** Empty if none was given. */
  method: string;
  /** The PARAMS argument as typed: JSON, `@file` or `-`. */
  params: string | undefined;
  headers: Record<string, string>;
  /** Where the token for a login is. It is never an argument, which other users could see. */
  token: TokenSource | undefined;
  /** In ms. `--timeout 0` becomes `Infinity`. */
  timeout: number;
  version: Version;
}

/** Parses the arguments that follow the program's name, or throws a `UsageError`. */
export function parseInvocation(args: string[]): Invocation | 'help' | 'version' {
  try {
    return parse(args);
  } catch (error) {
    // Keep only the first sentence: errors from `parseArgs` continue with advice that does not
    // apply to this command.
    const [problem] = toError(error).message.split(/\.\s/);
    throw new UsageError(`${problem}. See wirepeer --help`);
  }
}

function parse(args: string[]): Invocation | 'help' | 'version' {
  const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true });
  const [name, url, ...rest] = positionals;
  if (values.help || name === 'help') return 'help';
  if (values.version) return 'version';
  if (name === undefined) throw new Error('No command was given');
  if (!Object.hasOwn(ARITY, name)) throw new Error(`There is no command ${name}`);

  const command = name as Invocation['command'];
  const [minArgs, maxArgs] = ARITY[command];
  const [method = '', params] = rest;
  if (url === undefined) throw new Error(`${command} needs a URL`);
  const expectsMethod = minArgs > 0 || rest.length > 0;
  if (expectsMethod && !method.trim()) throw new Error(`${command} needs a METHOD`);
  if (rest.length > maxArgs) {
    throw new Error(`Too many arguments${maxArgs > 0 ? '; put PARAMS in quotes' : ''}`);
  }

  const { timeout = '30000', header = [], 'protocol-version': version = '2.0' } = values;
  if (!/^\d+$/.test(timeout)) throw new Error('--timeout takes a number of milliseconds');
  if (version !== '2.0' && version !== '1.0' && version !== 'none') {
    throw new Error('--protocol-version takes 2.0, 1.0 or none');
  }
  return {
    command,
    url: socketUrl(url),
    method,
    params,
    headers: parseHeaders(header),
    token: tokenSource(values['token-file'], values['token-env']),
    timeout: +timeout || Infinity,
    version,
  };
}

function tokenSource(file?: string, variable?: string): TokenSource | undefined {
  if (file === undefined) return variable === undefined ? undefined : { variable };
  if (variable !== undefined) throw new Error('Give --token-file or --token-env, not both');
  return { file };
}

/** Parses `Name: value` lines. Values of a repeated header are joined, as HTTP specifies. */
function parseHeaders(lines: string[]): Record<string, string> {
  const headers = new Map<string, string>();
  for (const line of lines) {
    const colon = line.indexOf(':');
    if (colon < 1) throw new Error("--header takes 'Name: value'");
    const name = line.slice(0, colon).toLowerCase();
    const value = line.slice(colon + 1).trim();
    validateHeaderName(name);
    validateHeaderValue(name, value);
    const separator = name === 'cookie' ? '; ' : ', ';
    headers.set(name, headers.has(name) ? headers.get(name) + separator + value : value);
  }
  return Object.fromEntries(headers);
}
