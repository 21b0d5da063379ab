// Replaces each rich value with its natural form, which is plain JSON such as a date's ISO text, and
// lists its kind and path in `rpc.types`. docs/protocol.md describes that member.

import { UnsendableError } from '../protocol/codec/encoder.js';
import { excerpt } from '../protocol/remote-errors.js';
import type { Upload } from '../uploads/upload.js';
import { toBytes } from '../util/bytes.js';
import type { JsonObject } from '../util/objects.js';
import { TypeList } from './type-list.js';

/** The member of a message that lists its rich values. */
export const TYPES = 'rpc.types';

export type Kind =
  | 'Date'
  | 'bigint'
  | 'Map'
  | 'Set'
  | 'undefined'
  | 'NaN'
  | 'Infinity'
  | '-Infinity'
  | '-0'
  | 'Uint8Array'
  | 'ArrayBuffer'
  | 'Upload';

/** Member names and array indexes, from the message's top level through the natural forms. */
export type Path = (string | number)[];

/** Converting a bigint takes more than linear time. Python has the same limit for that reason. */
export const MAX_BIGINT_DIGITS = 4300;

/** Writes a path as JavaScript would, such as `params.files[0]`. */
export function formatPath(path: readonly unknown[]): string {
  const steps = path.map((step) =>
    typeof step === 'string' && /^[a-z_$][\w$]*$/i.test(step)
      ? `.${step}`
      : `[${JSON.stringify(step)}]`,
  );
  return steps.join('').slice(1);
}

/** About the length of a member's JSON, without what is inside an array or object. */
function roughLength(key: unknown, value: unknown): number {
  const keyLength = typeof key === 'string' ? key.length + 3 : 0;
  return keyLength + (typeof value === 'string' ? value.length : 0) + 3;
}

/** Built-in objects of which JSON would keep nothing, or nothing useful. */
const UNSENDABLE = /^(Blob|File|Promise|RegExp|Weak\w+|SharedArrayBuffer|\w*Generator|\w+Stream)$/;

/** Hears of an object that JSON may write without its contents. `path` changes after the call. */
export type SuspectListener = (value: object, path: Path) => void;

/**
 * Turns one message's values into their natural JSON forms, and lists what it has replaced. It never
 * changes what it is given, and copies only the arrays and objects on the way to a rich value.
 */
export class NaturalFormWriter {
  /** A Map or Set is listed after the values inside it, which are found through its natural form. */
  readonly types = new TypeList();
  /** Gives an upload's natural form. It is set only for a message that can carry one. */
  writeUpload?: ((upload: Upload) => object) | undefined;
  readonly #path: Path;
  /** The JSON of `#path` up to each step, as far as it was needed. It spares writing a key again. */
  readonly #pathTexts: string[] = [];
  readonly #ancestors: object[] = [];
  readonly #writeBytes: (bytes: Uint8Array) => string;
  readonly #onSuspect: SuspectListener;

  /** @param path Where in the message the value is. */
  constructor(path: Path, writeBytes: (bytes: Uint8Array) => string, onSuspect: SuspectListener) {
    this.#path = path;
    this.#writeBytes = writeBytes;
    this.#onSuspect = onSuspect;
  }

  /** Throws an `UnsendableError` for a value that has no natural form. */
  write(value: unknown): unknown {
    switch (typeof value) {
      case 'string':
      case 'boolean':
        return value;
      case 'number':
        if (Object.is(value, -0)) return this.#note('-0', 0);
        return Number.isFinite(value) ? value : this.#note(`${value}` as Kind, null);
      case 'object':
        return value && this.#writeObject(value);
      case 'undefined':
        return this.#note('undefined', null);
      case 'bigint':
        return this.#writeBigInt(value);
      default:
        throw this.#refuse(`a ${typeof value}`);
    }
  }

  #writeBigInt(value: bigint): string {
    const text = `${value}`;
    if (text.replace('-', '').length <= MAX_BIGINT_DIGITS) return this.#note('bigint', text);
    throw this.#refuse(`a bigint of over ${MAX_BIGINT_DIGITS} digits`);
  }

  #writeObject(value: object): unknown {
    if (this.#ancestors.includes(value)) throw this.#refuse('a cycle');
    this.#ancestors.push(value);
    let form: unknown;
    if ((value as JsonObject).toJSON !== undefined) form = this.#writeInstance(value);
    else if (Array.isArray(value)) form = this.#writeArray(value);
    else if (Object.getPrototypeOf(value) !== Object.prototype) form = this.#writeInstance(value);
    else form = this.#writeMembers(value as JsonObject, Object.keys(value));
    this.#ancestors.pop();
    return form;
  }

  /** Goes by tag, because `instanceof` fails for a value from another realm, such as Jest's. */
  #writeInstance(value: object): unknown {
    const tag = {}.toString.call(value).slice('[object '.length, -1);
    switch (tag) {
      case 'Date':
        // An invalid date gives `null`.
        return this.#note(tag, Date.prototype.toJSON.call(value));
      case 'Map':
      case 'Set':
        return this.#note(tag, this.#writeArray([...(value as Iterable<unknown>)]));
      case 'Uint8Array':
      case 'ArrayBuffer':
        return this.#note(tag, this.#writeBytes(toBytes(value as ArrayBuffer)));
      case 'Upload':
        if (this.writeUpload) return this.#note(tag, this.writeUpload(value as Upload));
        throw this.#refuse(
          'an Upload, which can only be in the params of a request or a stream, to one peer on this node, and not with wirepeer/lite',
        );
    }
    const { toJSON } = value as JsonObject;
    // As JSON does, tell `toJSON` the name or index that the value is under.
    const key = `${this.#path[this.#path.length - 1]}`;
    const json: unknown = typeof toJSON === 'function' ? toJSON.call(value, key) : value;
    if (json !== value) {
      const form = this.write(json);
      // A codec may have its own way of writing the instance, say a decimal number.
      return form === json ? value : form;
    }
    if (ArrayBuffer.isView(value) || UNSENDABLE.test(tag)) {
      throw this.#refuse(
        `a ${tag}${/^(Blob|File|ReadableStream)$/.test(tag) ? '. Send it as an Upload' : ''}`,
      );
    }
    const names = Object.keys(value);
    if (names.length === 0 || tag === 'Error') this.#onSuspect(value, this.#path);
    return this.#writeMembers(value as JsonObject, names);
  }

  #writeArray(array: unknown[]): unknown[] {
    let copy: unknown[] | undefined;
    for (let index = 0; index < array.length; index++) {
      const item = array[index];
      const form = this.#writeChild(index, item);
      if (!Object.is(form, item)) (copy ??= [...array])[index] = form;
    }
    return copy ?? array;
  }

  #writeMembers(object: JsonObject, names: string[]): JsonObject {
    let copy: JsonObject | undefined;
    for (const name of names) {
      const member = object[name];
      const form = this.#writeChild(name, member);
      if (!Object.is(form, member)) (copy ??= { ...object })[name] = form;
    }
    return copy ?? object;
  }

  #writeChild(key: string | number, value: unknown): unknown {
    this.types.countJson(roughLength(key, value));
    if (typeof value === 'string' || typeof value === 'boolean') return value;
    this.#path.push(key);
    const form = this.write(value);
    this.#path.pop();
    if (this.#pathTexts.length > this.#path.length) this.#pathTexts.pop();
    return form;
  }

  #note<Form>(kind: Kind, form: Form): Form {
    // The other end would refuse the path.
    if (this.#path.includes('__proto__')) throw this.#refuse(`a ${kind} under "__proto__"`);
    const ownLength = roughLength(this.#path[this.#path.length - 1], form);
    if (typeof form === 'string') this.types.countJson(form.length);
    if (this.types.add(`["${kind}"${this.#pathText()}]`, ownLength)) return form;
    throw new UnsendableError(
      `"${TYPES}" would be far longer than the data, since it has the whole path of each value ` +
        `such as the ${kind} at ${excerpt(formatPath(this.#path))}`,
    );
  }

  /** The steps of `#path` as JSON, each after a comma. */
  #pathText(): string {
    const texts = this.#pathTexts;
    for (let at = texts.length; at < this.#path.length; at++) {
      texts.push(`${at > 0 ? texts[at - 1] : ''},${JSON.stringify(this.#path[at])}`);
    }
    return texts[texts.length - 1]!;
  }

  #refuse(what: string): UnsendableError {
    return new UnsendableError(`${formatPath(this.#path)} is ${what}`);
  }
}
