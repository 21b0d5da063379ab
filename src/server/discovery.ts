import type { CallHandler } from '../protocol/context.js';
import { DISCOVER } from '../protocol/extensions.js';
import { originOf } from '../protocol/method.js';
import type { Schema } from '../protocol/schema.js';
import { isObject, type Members } from '../protocol/values.js';

export interface DiscoverOptions {
  title: string;
  /** The version of your API. */
  version: string;
}

/** Standard JSON Schema, which some schemas offer beside `validate`. */
interface Convertible {
  jsonSchema?: Record<'input' | 'output', (options: object) => Members>;
}

/** OpenRPC's dialect. The second option has zod write `{}` for a date instead of giving up. */
const CONVERSION = { target: 'draft-07', libraryOptions: { unrepresentable: 'any' } };

/** How deep references are followed. Types that all refer to each other would multiply. */
const MAX_REFERENCES = 6;

interface Descriptor {
  name: string;
  required: boolean;
  schema: unknown;
}

/** The OpenRPC document for some handlers. */
export function openRpcDocument(
  info: DiscoverOptions,
  handlers: Iterable<[string, CallHandler]>,
): object {
  const methods = [...handlers]
    .filter(([name]) => name !== DISCOVER)
    .map(([name, served]) => {
      const { spec, handler } = originOf(served);
      const params = convert(spec.params, 'input');
      const result = convert(spec.result, 'output');
      return {
        name,
        description: spec.description || undefined,
        ...describeParams(params, spec.positional),
        result: { name: 'result', schema: result },
        'x-stream': {}.toString.call(handler) === '[object AsyncGeneratorFunction]' || undefined,
      };
    });
  return { openrpc: '1.3.2', info, methods };
}

function convert(schema: Schema | undefined, side: 'input' | 'output'): Members {
  try {
    const root = (schema?.['~standard'] as Convertible | undefined)?.jsonSchema?.[side](CONVERSION);
    return root ? (inline({ $ref: '#' }, root, []) as Members) : {};
  } catch {
    // It has no JSON Schema, and is listed as taking anything.
    return {};
  }
}

/**
 * Writes each reference out in place, and one that leads back into itself as "anything".
 * OpenRPC's own tools never finish reading a document with a cycle.
 */
function inline(value: unknown, root: Members, within: string[]): unknown {
  if (Array.isArray(value)) return value.map((item) => inline(item, root, within));
  if (!isObject(value)) return value;
  const { $ref, ...siblings } = value;
  if (typeof $ref !== 'string' || !$ref.startsWith('#')) {
    return Object.fromEntries(
      Object.entries(value).map(([name, member]) => [name, inline(member, root, within)]),
    );
  }
  if (within.includes($ref) || within.length > MAX_REFERENCES) return {};
  const target = { ...(lookUp(root, $ref) as Members), ...siblings };
  for (const name of ['$schema', '$id', '$defs', 'definitions']) delete target[name];
  // Draft 7 wraps a reference that has siblings.
  const [only, ...more] = (target.allOf ?? []) as Members[];
  const unwrapped =
    only?.$ref && more.length === 0 ? { ...target, allOf: undefined, ...only } : target;
  return inline(unwrapped, root, [...within, $ref]);
}

/** Follows a JSON pointer such as `#/definitions/User`. */
export function lookUp(root: unknown, reference: string): unknown {
  const step = (parent: unknown, name: string): unknown =>
    (Object(parent) as Members)[name.replaceAll('~1', '/').replaceAll('~0', '~')];
  return reference.split('/').slice(1).reduce(step, root);
}

function describeParams(schema: Members, positional: readonly string[] | undefined): object {
  const { properties, required, items, minItems } = schema;
  if (positional || isObject(properties)) {
    const members = isObject(properties) ? properties : {};
    const params = [...new Set([...(positional ?? []), ...Object.keys(members)])].map(
      (name): Descriptor => ({
        name,
        required: Array.isArray(required) && required.includes(name),
        schema: Object.hasOwn(members, name) ? members[name] : {},
      }),
    );
    if (positional) return { paramStructure: 'either', params };
    // OpenRPC wants the optional ones last.
    return { paramStructure: 'by-name', params: params.sort((a, b) => +b.required - +a.required) };
  }
  if (!Array.isArray(items)) return { params: [], 'x-params': schema };
  const params = items.map((item: unknown, index): Descriptor => ({
    name: `param${index}`,
    required: typeof minItems !== 'number' || index < minItems,
    schema: item,
  }));
  return { paramStructure: 'by-position', params };
}
