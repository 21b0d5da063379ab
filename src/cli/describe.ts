// Formats a server's OpenRPC document as method signatures. The document is untrusted, so every
// value in it is checked before use.

import type { Peer } from '../peer/peer.js';
import { RpcError } from '../protocol/errors.js';
import { DISCOVER } from '../protocol/messages.js';
import { isObject, type JsonObject, resolvePointer } from '../util/objects.js';
import { losslessJson } from './lossless-json.js';
import { escaped, styled } from './output.js';

/** One method of the server, ready to print. */
export interface Signature {
  name: string;
  /** What follows the name: `(params): result`. */
  shape: string;
  description: string;
  /** The code and message of each error that it lists. */
  errors: string[];
  isStream: boolean;
}

/** Types nested deeper than this print as `…`. That also stops a cycle of `$ref`s. */
const MAX_DEPTH = 4;
/** Caps the types printed for one method, since `$ref`s can make a small document expand hugely. */
const MAX_NODES = 500;
/** These cap the errors printed for one method, for the same reason. */
const MAX_ERRORS = 100;
const MAX_ERROR_LENGTH = 200;

const asArray = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const asObject = (value: unknown): JsonObject => (isObject(value) ? value : {});
const asString = (value: unknown): string => (typeof value === 'string' ? value : '');

/** Calls `rpc.discover` and returns the signature of each named method in the reply. */
export async function discover(
  peer: Peer,
  signal: AbortSignal,
  timeout?: number,
): Promise<Signature[]> {
  const document = await peer
    .request(DISCOVER, undefined, { signal, timeout })
    .catch((error: unknown) => {
      if (!(error instanceof RpcError)) throw error;
      throw new RpcError(
        error.code,
        `The server refused ${DISCOVER}: ${error.message}`,
        error.data,
      );
    });
  const { methods } = asObject(document);
  if (!Array.isArray(methods)) throw new Error(`The reply to ${DISCOVER} is no OpenRPC document`);
  return methods
    .map((method) => new SignatureFormatter(document).signature(method))
    .filter(({ name }) => name);
}

/** Prints each signature to stdout, with its description and errors indented below it. */
export function printSignatures(signatures: Signature[]): void {
  for (const { name, shape, description, errors } of signatures) {
    const notes = description.split(/\r?\n/).filter(Boolean);
    notes.push(...errors.map((error) => `throws ${error}`));
    const lines = notes.map((note) => `    ${styled('dim', escaped(note))}`);
    process.stdout.write(
      `${[styled('bold', escaped(name)) + escaped(shape), ...lines].join('\n')}\n`,
    );
  }
}

/** Formats one method in TypeScript-like syntax. Use one for each method: it counts `MAX_NODES`. */
class SignatureFormatter {
  readonly #document: unknown;
  #nodeCount = 0;

  constructor(document: unknown) {
    this.#document = document;
  }

  signature(entry: unknown): Signature {
    const method = this.#resolve(entry);
    const isStream = method['x-stream'] === true;
    const result = this.#formatType(this.#resolve(method.result).schema);
    return {
      name: asString(method.name),
      shape: `(${this.#formatParams(method)}): ${isStream ? `stream of ${result}` : result}`,
      description: asString(method.description) || asString(method.summary),
      errors: this.#formatErrors(method),
      isStream,
    };
  }

  #formatErrors(method: JsonObject): string[] {
    return asArray(method.errors)
      .slice(0, MAX_ERRORS)
      .map((error) => this.#resolve(error))
      .filter(({ code }) => Number.isInteger(code))
      .map(
        ({ code, message }) => `${code as number} ${asString(message).slice(0, MAX_ERROR_LENGTH)}`,
      );
  }

  #formatParams(method: JsonObject): string {
    // wirepeer's servers put the whole schema in `x-params` if it is not a list of parameters.
    if (method['x-params']) return this.#formatType(method['x-params']).replace(/^unknown$/, '…');
    const list = asArray(method.params)
      .map((param) => this.#resolve(param))
      .map(
        ({ name, required, schema }) =>
          `${asString(name)}${required ? '' : '?'}: ${this.#formatType(schema)}`,
      )
      .join(', ');
    if (!list) return '';
    if (method.paramStructure === 'by-name') return `{ ${list} }`;
    return method.paramStructure === 'by-position' ? `[${list}]` : list;
  }

  #formatType(schemaOrRef: unknown, depth = 0): string {
    if (depth > MAX_DEPTH || ++this.#nodeCount > MAX_NODES) return '…';
    const schema = this.#resolve(schemaOrRef);
    const { type, items, properties, required } = schema;
    const formatChild = (item: unknown): string => this.#formatType(item, depth + 1);
    const values = 'const' in schema ? [schema.const] : asArray(schema.enum);
    const choices = asArray(schema.anyOf ?? schema.oneOf);

    if (values.length > 0) return values.map((value) => losslessJson.stringify(value)).join(' | ');
    if (choices.length > 0) return choices.map(formatChild).join(' | ');
    if (Array.isArray(schema.allOf)) return schema.allOf.map(formatChild).join(' & ');
    if (Array.isArray(items)) {
      const rest = isObject(schema.additionalItems) ? ', …' : '';
      return `[${items.map(formatChild).join(', ')}${rest}]`;
    }
    if (type === 'array') {
      const item = this.#resolve(items);
      const parts = asArray(item.enum ?? item.anyOf ?? item.oneOf ?? item.allOf ?? item.type);
      // A union or an intersection needs parentheses: `(a | b)[]`.
      return parts.length > 1 ? `(${formatChild(items)})[]` : `${formatChild(items)}[]`;
    }
    if (!isObject(properties)) return [type].flat().map(asString).join(' | ') || 'unknown';
    const members = Object.entries(properties).map(
      ([name, member]) =>
        `${name}${asArray(required).includes(name) ? '' : '?'}: ${formatChild(member)}`,
    );
    return `{ ${members.join(', ')} }`;
  }

  /** Follows a `$ref` that points into the document. An external `$ref` is never fetched. */
  #resolve(value: unknown): JsonObject {
    const reference = asString(asObject(value).$ref);
    return asObject(reference.startsWith('#') ? resolvePointer(this.#document, reference) : value);
  }
}
