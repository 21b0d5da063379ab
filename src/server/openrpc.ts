import type { CallHandler } from '../dispatch/call.js';
import { originOf } from '../dispatch/method.js';
import { isReserved } from '../protocol/messages.js';
import { jsonSchemaOf, type Schema } from '../protocol/schema.js';
import { isObject, type JsonObject, resolvePointer } from '../util/objects.js';

export interface DiscoverOptions {
  title: string;
  /** The version of your API. */
  version: string;
}

/**
 * Caps what inlining may add to one schema. Types that refer to each other grow exponentially when
 * inlined, and would otherwise make the document too large to build or send.
 */
const MAX_INLINED_NODES = 5000;
/** The longest chain of nested `$ref`s to inline, counting the root as the first. */
const MAX_REFERENCE_DEPTH = 16;
/** Keywords whose values are data, not schemas. A `$ref` inside one must be left as it is. */
const LITERAL_KEYWORDS = ['default', 'const', 'enum', 'examples'];
/** Keywords that belong to a standalone schema document, and are dropped when it is inlined. */
const ROOT_KEYWORDS = ['$schema', '$id', '$defs', 'definitions'];

/** Caches each handler's description, so that `rpc.discover` converts its schemas only once. */
const descriptions = new WeakMap<CallHandler, object>();

interface ParamDescriptor {
  name: string;
  required: boolean;
  schema: unknown;
}

/** Builds the OpenRPC document that `rpc.discover` returns. It lists every other method. */
export function openRpcDocument(
  info: DiscoverOptions,
  handlers: Iterable<[string, CallHandler]>,
): object {
  const methods = [...handlers]
    .filter(([name]) => !isReserved(name))
    .map(([name, handler]) => {
      if (!descriptions.has(handler)) descriptions.set(handler, describeMethod(handler));
      return { name, ...descriptions.get(handler) };
    });
  // Without its `undefined` members, which `richValues` would write as `null`.
  return JSON.parse(JSON.stringify({ openrpc: '1.3.2', info, methods })) as object;
}

function describeMethod(registered: CallHandler): object {
  const { spec, handler, steps = [] } = originOf(registered);
  const ofSteps = steps.map(({ schema }) => toJsonSchema(schema, 'input'));
  const params = ofSteps.reduceRight(withMembers, toJsonSchema(spec.params, 'input'));
  return {
    description: spec.description || undefined,
    ...describeParams(params, spec.positional),
    result: { name: 'result', schema: toJsonSchema(spec.result, 'output') },
    errors: spec.errors?.length
      ? spec.errors.map(({ code, message }) => ({ code, message }))
      : undefined,
    'x-stream': {}.toString.call(handler) === '[object AsyncGeneratorFunction]' || undefined,
  };
}

/** Adds to the schema of a method's params the members that one of its steps checks. */
function withMembers(own: JsonObject, { properties, required = [] }: JsonObject): JsonObject {
  if (!isObject(properties)) return own;
  return {
    ...own,
    properties: { ...properties, ...(own.properties as object), ...properties },
    required: [required, own.required ?? []].flat(),
  };
}

/** Returns a self-contained JSON Schema, or `{}`, which accepts anything, if there is none. */
function toJsonSchema(schema: Schema | undefined, side: 'input' | 'output'): JsonObject {
  const root = schema && jsonSchemaOf(schema, side);
  // If the result is too large, try again with fewer levels of `$ref` inlined.
  for (let depth = MAX_REFERENCE_DEPTH; root && depth > 0; depth--) {
    const inlined = inlineReferences(root, depth);
    if (inlined) return inlined;
  }
  return {};
}

/**
 * Returns a copy of `root` with each local `$ref` replaced by its target, or `undefined` if that
 * takes more than `MAX_INLINED_NODES`. A `$ref` that is cyclic or nested beyond `maxDepth` becomes
 * `{}`, which accepts anything: OpenRPC's own tools never finish reading a document with a cycle.
 */
function inlineReferences(root: JsonObject, maxDepth: number): JsonObject | undefined {
  let inlinedNodes = 0;

  /** `refPath` lists the `$ref`s followed to reach `value`, starting with `#` for the root. */
  function inline(value: unknown, refPath: string[], isPropertyMap = false): unknown {
    // The root's own nodes do not count, so a large schema with no `$ref` is always kept.
    if (refPath.length > 1 && ++inlinedNodes > MAX_INLINED_NODES) return undefined;
    if (Array.isArray(value)) return value.map((item) => inline(item, refPath));
    if (!isObject(value)) return value;

    const { $ref, ...siblings } = value;
    if (typeof $ref === 'string' && $ref.startsWith('#')) {
      if (refPath.includes($ref) || refPath.length >= maxDepth) return {};
      return inline(referenceTarget(root, $ref, siblings), [...refPath, $ref]);
    }

    const entries = Object.entries(value).map(([key, member]): [string, unknown] => {
      // The keys inside `properties` are the user's names, so `default` there is not a keyword.
      if (isPropertyMap) return [key, inline(member, refPath)];
      if (LITERAL_KEYWORDS.includes(key)) return [key, member];
      return [key, inline(member, refPath, key === 'properties')];
    });
    return Object.fromEntries(entries);
  }

  const inlined = inline({ $ref: '#' }, []) as JsonObject;
  return inlinedNodes > MAX_INLINED_NODES ? undefined : inlined;
}

/** The schema that `$ref` points to, merged with the keywords that stood beside the `$ref`. */
function referenceTarget(root: JsonObject, $ref: string, siblings: JsonObject): JsonObject {
  const target = { ...(resolvePointer(root, $ref) as JsonObject), ...siblings };
  for (const keyword of ROOT_KEYWORDS) delete target[keyword];
  // Draft 7 ignores keywords beside a `$ref`, so converters write `allOf: [{ $ref }]` instead.
  // Unwrap that, or `describeParams` would not find the `properties` behind it.
  const [first, ...others] = (target.allOf ?? []) as JsonObject[];
  const isWrappedReference = first?.$ref && others.length === 0;
  return isWrappedReference ? { ...target, allOf: undefined, ...first } : target;
}

/**
 * Converts a params schema to OpenRPC's list of parameters: by name for an object, and by position
 * for a fixed-length tuple. Any other schema cannot be listed, and goes whole into `x-params`.
 */
function describeParams(schema: JsonObject, positional: readonly string[] | undefined): object {
  const { properties, required, items, minItems, additionalItems } = schema;
  // OpenRPC forbids an empty parameter name, so an object with such a key goes to `x-params`.
  if (positional || (isObject(properties) && !('' in properties))) {
    const members = isObject(properties) ? properties : {};
    const params = (positional ?? Object.keys(members)).map((name): ParamDescriptor => ({
      name,
      required: Array.isArray(required) && required.includes(name),
      schema: Object.hasOwn(members, name) ? members[name] : {},
    }));
    // OpenRPC requires optional parameters to come after the required ones.
    if (positional) return { paramStructure: 'either', params: requireLeading(params) };
    return { paramStructure: 'by-name', params: params.sort((a, b) => +b.required - +a.required) };
  }
  if (!Array.isArray(items) || isObject(additionalItems)) return { params: [], 'x-params': schema };
  const params = items.map((item: unknown, index): ParamDescriptor => ({
    name: `param${index}`,
    required: typeof minItems !== 'number' || index < minItems,
    schema: item,
  }));
  return { paramStructure: 'by-position', params };
}

/** Marks each parameter before a required one as required too, since an array cannot skip it. */
function requireLeading(params: ParamDescriptor[]): ParamDescriptor[] {
  const lastRequired = params.map(({ required }) => required).lastIndexOf(true);
  return params.map((param, index) => ({ ...param, required: index <= lastRequired }));
}
