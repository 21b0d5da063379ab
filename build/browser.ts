// How dist/browser differs from the other builds. Each step is there to make a page's bundle
// smaller, and source maps lead back to src/ through all of them.

import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { build, type OutputFile, type Plugin } from 'esbuild';
import { minify } from 'terser';
import { INTERNAL } from './chunks.js';
import { internalNames, optionalNames } from './internal-names.js';
import {
  withErrorCodesInlined,
  withArrowFunctions,
  withoutIdleFields,
  withoutUnusedMembers,
} from './rewrites.js';
import { withShortNames } from './short-names.js';

const VISITORS = [
  // This is in the build, and is renamed with it, but TypeScript sees only its declarations.
  'node_modules/eventemitter3/index.js',
  // These are not in it, and read the calls of a peer that is.
  'src/otel/index.ts',
  'src/otel/reply.ts',
];
const EMITTER_FIELDS = ['_events', '_eventsCount'];

/** Takes `name.browser.ts` in place of `name.ts`, where there is one, to leave out what is Node's. */
const browserFiles: Plugin = {
  name: 'browser-files',
  setup(build) {
    build.onResolve({ filter: /^\..*\.js$/ }, ({ path, resolveDir }) => {
      const file = join(resolveDir, path.replace(/\.js$/, '.browser.ts'));
      return existsSync(file) ? { path: file } : undefined;
    });
  },
};

/** Makes `IS_BROWSER_BUILD` a literal in each file, so that esbuild drops the other branch. */
const browserSwitch: Plugin = {
  name: 'browser-switch',
  setup(build) {
    const options = build.initialOptions;
    options.define = { ...options.define, IS_BROWSER_BUILD: 'true' };
    options.minifySyntax = true;
    build.onLoad({ filter: /\.ts$/ }, async ({ path }) => ({
      contents: await readSource(path),
      loader: 'ts',
    }));
  },
};

/** What changes in the source of eventemitter3. None of it changes what our `Emitter` does. */
const EMITTER_EDITS: [RegExp, string][] = [
  // It is CommonJS, for which a page's bundler would add a wrapper and its helpers.
  [/if \('undefined' !== typeof module\) {[^}]*}/, 'export { EventEmitter };'],
  // It prefixes the names of events only in engines from before ES5.
  [/prefix = '~'/, 'prefix = false'],
  [/if \(Object\.create\) {/, '{'],
  [/if \(!new Events\(\)\.__proto__\) prefix = false;/, ''],
  // `emit` has a shortcut for each number of arguments, and our `Emitter` always passes three.
  [/len = arguments\.length/, 'len = 3'],
  // It has also checked that the listener is a function.
  [/if \(typeof fn !== 'function'\) {[^}]*}/, ''],
  // Nothing that we call reads these.
  [/has = Object\.prototype\.hasOwnProperty/, 'has'],
  [/EventEmitter\.(prefixed|EventEmitter) = .*/g, ''],
];

/** Bundles eventemitter3 as an ES module, without what no page needs. */
const leanEventEmitter: Plugin = {
  name: 'lean-eventemitter3',
  setup(build) {
    build.onLoad({ filter: /eventemitter3.index\.mjs$/ }, async ({ path }) => {
      let contents = await readFile(path.replace(/mjs$/, 'js'), 'utf8');
      for (const [pattern, text] of EMITTER_EDITS) {
        if (!contents.match(pattern)) throw new Error(`eventemitter3 no longer has ${pattern}`);
        contents = contents.replace(pattern, text);
      }
      return { contents };
    });
  },
};

/**
 * Puts all that `wirepeer` has in one chunk, by having the other entries import it. Constants are
 * then inlined everywhere, and the functions stand side by side, where they gzip better. A page's
 * bundler still drops what the page does not import.
 */
const oneChunk: Plugin = {
  name: 'one-chunk',
  setup(build) {
    const { index, ...others } = build.initialOptions.entryPoints as Record<string, string>;
    const paths = Object.values(others).map((path) => resolve(path));
    build.onResolve({ filter: /^the main entry$/ }, () => ({
      path: resolve(index!),
      sideEffects: true,
    }));
    build.onLoad({ filter: /\.ts$/ }, async ({ path }) => {
      if (!paths.includes(path)) return undefined;
      return { contents: `${await readSource(path)}\nimport 'the main entry';`, loader: 'ts' };
    });
  },
};

/** Renames the internal members, drops those that nothing uses, and compresses what is left. */
const shrink: Plugin = {
  name: 'shrink',
  async setup(build) {
    const options = build.initialOptions;
    const entries = Object.values(options.entryPoints as Record<string, string>);
    const sources = await sourcesOf(entries);
    const names = [...internalNames(entries, sources, VISITORS), ...EMITTER_FIELDS];
    options.mangleProps = new RegExp(`^(${names.join('|')})$`);
    options.mangleCache = Object.fromEntries(names.map((name) => [name, name + INTERNAL]));

    build.onEnd(async ({ errors, outputFiles, metafile }) => {
      if (errors.length > 0) return;
      const exported = new Set(
        Object.values(metafile!.outputs).flatMap((file) => (file.entryPoint ? file.exports : [])),
      );
      const mapOf = ({ path }: OutputFile) =>
        outputFiles!.find((map) => map.path === `${path}.map`)!;
      const files = outputFiles!.filter(({ path }) => path.endsWith('.js'));
      let texts = files.map(({ text }) => text);
      let maps = files.map((file) => mapOf(file).text);
      const compressAll = async (isDraft: boolean) => {
        const results = await Promise.all(
          texts.map((text, at) => compress(text, maps[at]!, isDraft)),
        );
        texts = results.map(({ code }) => code!);
        maps = results.map(({ map }) => map as string);
      };

      texts = withErrorCodesInlined(texts);
      // What terser drops leaves members unused, and what those used is then for terser to drop.
      for (let round = 0; round < 2; round++) {
        await compressAll(true);
        texts = withoutIdleFields(withoutUnusedMembers(texts));
      }
      texts = withShortNames(withoutUnusedMembers(texts), exported, optionalNames(sources));
      texts = withArrowFunctions(texts, exported);
      await compressAll(false);

      for (const [at, file] of files.entries()) {
        file.contents = Buffer.from(texts[at]!);
        mapOf(file).contents = Buffer.from(maps[at]!);
      }
    });
  },
};

/** @param isQuick Leaves out `shrink`, which takes longer than all the other builds together. */
export function browserPlugins(isQuick: boolean): Plugin[] {
  return [browserFiles, oneChunk, browserSwitch, leanEventEmitter, ...(isQuick ? [] : [shrink])];
}

/** `define` replaces only a name that the file does not declare, so the import of the switch goes. */
async function readSource(path: string): Promise<string> {
  return (await readFile(path, 'utf8')).replace(/^import { IS_BROWSER_BUILD } .*/m, '');
}

/** The files of src/ that the entries load. */
async function sourcesOf(entryPoints: string[]): Promise<string[]> {
  const { metafile } = await build({
    entryPoints,
    plugins: [browserFiles],
    packages: 'external',
    bundle: true,
    metafile: true,
    write: false,
    outdir: 'unused',
  });
  return Object.keys(metafile.inputs).map((path) => resolve(path));
}

/**
 * Variables and classes keep their names, for stack traces. A page's own minifier shortens those.
 *
 * @param isDraft Puts each statement on a line of its own, with the spaces that a rewrite needs.
 */
function compress(code: string, map: string, isDraft: boolean) {
  return minify(code, {
    module: true,
    ecma: 2020,
    compress: {
      passes: 2,
      keep_classnames: true,
      // The last parameters of a function may have been for a server alone.
      keep_fargs: false,
      // Functions gzip better side by side, and as functions rather than inlined at their one call.
      hoist_funs: true,
      reduce_funcs: false,
      sequences: false,
      // So src/ must not read a property only to make its getter run.
      pure_getters: true,
    },
    mangle: false,
    // The page's bundler needs `@__PURE__` to drop what the page does not import.
    format: { preserve_annotations: true, beautify: isDraft },
    sourceMap: { content: map, includeSources: true },
  });
}
