// The `shell` command: a prompt with completion and a history, which can also run a script.

import { readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { clearLine, createInterface, cursorTo } from 'node:readline';
import { ConnectionClosedError } from '../peer/errors.js';
import type { Peer } from '../peer/peer.js';
import {
  abnormalClose,
  type Command,
  type CommandArgs,
  commands,
  onEveryNotification,
} from './commands.js';
import { discover, type Signature } from './describe.js';
import { explain, UsageError } from './errors.js';
import { readParams, scriptDecoder } from './input.js';
import { losslessJson } from './lossless-json.js';
import { escaped, printError, printInfo } from './output.js';

const HELP = [
  'METHOD [PARAMS]          call a method, or read it if it is a stream',
  '.notify METHOD [PARAMS]  send a notification',
  '.stream METHOD [PARAMS]  read a stream',
  '.describe                list the methods',
  '.exit                    leave; so does Ctrl-D',
  'PARAMS is JSON or @file. Tab completes, and Ctrl-C cancels a call.',
];

const DOT_COMMANDS = ['.notify', '.stream', '.describe', '.help', '.exit'];

/** The dot commands that take `METHOD [PARAMS]`. */
const METHOD_COMMANDS = new Map([
  ['.notify', commands.notify],
  ['.stream', commands.stream],
]);

/**
 * How long, in ms, to wait for `rpc.discover`. It is short because the prompt appears only
 * afterwards, and some servers never reply to an unknown method.
 */
const DISCOVERY_TIMEOUT = 2000;

/** How many lines the history keeps. */
const HISTORY_SIZE = 500;

interface ParsedLine {
  dotCommand: string | undefined;
  /** Empty if none was given. */
  method: string;
  paramsText: string | undefined;
}

/**
 * Runs an interactive prompt. Without a terminal it runs each line of stdin, and the exit code is
 * that of the last line that failed.
 */
export const shell: Command = async (peer, { signal, timeout }) => {
  const terminal = !!(process.stdin.isTTY && process.stderr.isTTY);
  const closeError = abnormalClose(peer);
  let currentCommand: AbortController | undefined;
  let reprompt = (): void => {};
  onEveryNotification(peer, (notification) => {
    // Erase the prompt, so that the notification is not printed in the middle of typed input.
    if (terminal && clearLine(process.stderr, 0)) cursorTo(process.stderr, 0);
    printInfo(`← ${losslessJson.stringify(notification)}`);
    if (!currentCommand) reprompt();
  });
  await peer.ready();
  const signatures = await discover(peer, signal, DISCOVERY_TIMEOUT).catch(() => []);

  const prompt = createInterface({
    input: terminal ? process.stdin : process.stdin.pipe(scriptDecoder()),
    output: terminal ? process.stderr : undefined,
    terminal,
    history: terminal ? loadHistory() : [],
    historySize: HISTORY_SIZE,
    completer: (line: string) => complete(line, signatures),
  });
  reprompt = () => prompt.prompt(true);
  prompt.on('close', () => {
    reprompt = () => {};
    process.stdin.destroy();
  });
  prompt.on('SIGINT', () => {
    if (currentCommand) {
      currentCommand.abort(new Error('Cancelled'));
    } else if (prompt.line) {
      // Clear the typed line: Ctrl-E moves to its end, and Ctrl-U deletes back to its start.
      prompt.write(null, { ctrl: true, name: 'e' });
      prompt.write(null, { ctrl: true, name: 'u' });
    } else {
      prompt.close();
    }
  });
  signal.addEventListener('abort', () => currentCommand?.abort());
  void closeError.then(() => prompt.close());

  if (terminal) printInfo('Connected. Type .help for help.');
  reprompt();
  for await (const typed of prompt) {
    const line = typed.trim();
    if (line === '.exit' || peer.state === 'closed') break;
    if (line && terminal) addToHistory(line);
    currentCommand = new AbortController();
    try {
      if (line) await execute(peer, line, signatures, { timeout, signal: currentCommand.signal });
    } catch (error) {
      if (error instanceof ConnectionClosedError || signal.aborted) throw error;
      const failure = explain(error);
      printError(failure.line);
      if (!terminal) process.exitCode = failure.exitCode;
    }
    currentCommand = undefined;
    reprompt();
  }
  prompt.close();
  const error = peer.state === 'closed' && (await closeError);
  if (error) throw error;
};

async function execute(
  peer: Peer,
  line: string,
  signatures: Signature[],
  options: Pick<CommandArgs, 'timeout' | 'signal'>,
): Promise<void> {
  const { dotCommand, method, paramsText } = parseLine(line);
  if (dotCommand === '.help') return HELP.forEach(printInfo);
  if (dotCommand === '.describe') {
    return commands.describe(peer, { method, params: undefined, ...options });
  }
  const isStream = signatures.some(({ name, isStream }) => name === method && isStream);
  const defaultCommand = isStream ? commands.stream : commands.call;
  const command = dotCommand === undefined ? defaultCommand : METHOD_COMMANDS.get(dotCommand);
  // PARAMS cannot be `-` here, because the shell itself is reading standard input.
  if (!command || !method || paramsText === '-') {
    throw new UsageError('That is not a command. Type .help for help');
  }
  await command(peer, { method, params: await readParams(paramsText), ...options });
}

/** Splits a trimmed line of the form `[.command] [METHOD] [PARAMS]`. */
function parseLine(line: string): ParsedLine {
  const [dotCommand, call] = line.startsWith('.') ? splitFirstWord(line) : [undefined, line];
  const [method, paramsText] = splitFirstWord(call);
  return { dotCommand, method, paramsText: paramsText || undefined };
}

function splitFirstWord(text: string): [word: string, rest: string] {
  const end = text.search(/\s/);
  return end < 0 ? [text, ''] : [text.slice(0, end), text.slice(end).trimStart()];
}

/** Tab completion, for the first word of a line and for the METHOD after `.notify` or `.stream`. */
function complete(line: string, signatures: Signature[]): [matches: string[], typed: string] {
  const words = line.trimStart().split(/\s+/);
  const typed = words.pop()!;
  const isFirstWord = words.length === 0;
  const followsMethodCommand = words.length === 1 && METHOD_COMMANDS.has(words[0]!);
  if (!isFirstWord && !followsMethodCommand) return [[], line];
  // readline prints completions unescaped, so leave out names that hold control characters.
  const methods = signatures.map(({ name }) => name).filter((name) => escaped(name) === name);
  const candidates = isFirstWord ? [...methods, ...DOT_COMMANDS] : methods;
  return [candidates.filter((name) => name.startsWith(typed)), typed];
}

/**
 * The history is a text file, one line for each entry, oldest first. An empty `WIREPEER_HISTORY`
 * disables it: reads and writes of that path fail silently.
 */
const historyPath = (): string =>
  process.env.WIREPEER_HISTORY ?? join(homedir(), '.wirepeer_history');

/** Returns the saved lines newest first, as readline expects, or none if the file is unreadable. */
function loadHistory(): string[] {
  try {
    return readFileSync(historyPath(), 'utf8')
      .split(/\r?\n/)
      .filter(Boolean)
      .slice(-HISTORY_SIZE)
      .reverse();
  } catch {
    return [];
  }
}

/**
 * Saves a line. It rereads the file first, so as not to erase what another open shell has saved.
 */
function addToHistory(line: string): void {
  const lines = [line, ...loadHistory().filter((other) => other !== line)];
  try {
    // Only the owner may read the file, because params may hold secrets.
    writeFileSync(historyPath(), `${lines.slice(0, HISTORY_SIZE).reverse().join('\n')}\n`, {
      mode: 0o600,
    });
  } catch {
    // History is optional, so an unwritable file must not stop the shell.
  }
}
