// How dist/browser differs from the other builds. Each step is there to make a page's bundle
// smaller, and source maps lead back to src/ through all of them.

import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { build, type Plugin } from 'esbuild';
import { minify } from 'terser';
import ts from 'typescript';
import { internalNames, usedName } from './internal-names.js';

const VISITORS = [
  // The transport of a `streamSocket` is not in this build, but works on the session of its peer.
  'src/stdio/stream-transport.ts',
  // This is in the build, and is renamed with it, but TypeScript sees only its declarations.
  'node_modules/eventemitter3/index.js',
];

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
    // `define` replaces only a name that the file does not declare, so the import has to go.
    build.onLoad({ filter: /\.ts$/ }, async ({ path }) => ({
      contents: (await readFile(path, 'utf8')).replace(/^import { IS_BROWSER_BUILD } .*/m, ''),
      loader: 'ts',
    }));
  },
};

/**
 * Bundles eventemitter3 as an ES module. It is CommonJS, for which a page's bundler would add a
 * wrapper and its helpers.
 */
const eventEmitterAsModule: Plugin = {
  name: 'eventemitter3-as-module',
  setup(build) {
    build.onLoad({ filter: /eventemitter3.index\.mjs$/ }, async ({ path }) => {
      const code = await readFile(path.replace(/mjs$/, 'js'), 'utf8');
      const exposure = /if \('undefined' !== typeof module\) {[^}]*}/;
      if (!exposure.test(code)) throw new Error('eventemitter3 no longer exports as expected');
      return { contents: code.replace(exposure, 'export { EventEmitter };') };
    });
  },
};

/** Renames the internal members, drops those that nothing uses, and compresses what is left. */
const shrink: Plugin = {
  name: 'shrink',
  async setup(build) {
    const options = build.initialOptions;
    const entries = Object.values(options.entryPoints as Record<string, string>);
    const names = internalNames(entries, await sourcesOf(entries), VISITORS);
    options.mangleProps = new RegExp(`^(${[...names].join('|')})$`);
    // With a cache, the result says what the new names are.
    options.mangleCache = {};

    build.onEnd(async ({ errors, outputFiles, mangleCache }) => {
      if (errors.length > 0) return;
      const chunks = outputFiles!.filter(({ path }) => path.endsWith('.js'));
      const renamed = new Set(Object.values(mangleCache!));
      const texts = withoutUnusedMethods(
        chunks.map(({ text }) => text),
        renamed,
      );
      for (const [index, chunk] of chunks.entries()) {
        const map = outputFiles!.find(({ path }) => path === `${chunk.path}.map`)!;
        const compressed = await compress(texts[index]!, map.text);
        chunk.contents = Buffer.from(compressed.code!);
        map.contents = Buffer.from(compressed.map as string);
      }
    });
  },
};

/** @param isQuick Leaves out `shrink`, which takes longer than all the other builds together. */
export function browserPlugins(isQuick: boolean): Plugin[] {
  return [browserFiles, browserSwitch, eventEmitterAsModule, ...(isQuick ? [] : [shrink])];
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
 * A bundler keeps every method of a class that is used. But an internal one can be called only from
 * these chunks, so it can go if they never name it. Spaces take its place, for the source maps.
 */
function withoutUnusedMethods(texts: string[], renamed: Set<unknown>): string[] {
  const used = new Set<string | undefined>();
  /** The methods that nothing has named so far. What they use does not count yet. */
  const unused = new Map<ts.Node, string>();
  const visit = (node: ts.Node): void => {
    const method = internalMethod(node, renamed);
    if (method) return void unused.set(node, method);
    used.add(usedName(node));
    node.forEachChild(visit);
  };
  const files = texts.map((text) =>
    ts.createSourceFile('chunk.js', text, ts.ScriptTarget.Latest, true),
  );
  files.forEach(visit);
  for (let count = 0; count !== used.size;) {
    count = used.size;
    for (const [node, name] of unused) {
      if (used.has(name) && unused.delete(node)) node.forEachChild(visit);
    }
  }
  return files.map((file) =>
    [...unused.keys()]
      .filter((node) => node.getSourceFile() === file)
      .reduce((text, node) => blank(text, node.getStart(), node.end), file.text),
  );
}

/** The name of the method that `node` defines, if no other code can call that. */
function internalMethod(node: ts.Node, renamed: Set<unknown>): string | undefined {
  if ((ts.isMethodDeclaration(node) || ts.isAccessor(node)) && ts.isClassLike(node.parent)) {
    const name = node.name.getText();
    return renamed.has(name) || name.startsWith('#') ? name : undefined;
  }
  // Our `Emitter` keeps its `EventEmitter` to itself.
  if (!ts.isExpressionStatement(node)) return undefined;
  return /^EventEmitter\.prototype\.(\w+) = function[^]*\n};$/.exec(node.getText())?.[1];
}

function blank(text: string, start: number, end: number): string {
  return text.slice(0, start) + text.slice(start, end).replace(/[^\n]/g, ' ') + text.slice(end);
}

/** Variables and classes keep their names, for stack traces. A page's own minifier shortens those. */
function compress(code: string, map: string) {
  return minify(code, {
    module: true,
    ecma: 2020,
    // Functions gzip better side by side, and as functions rather than inlined at their one call.
    compress: { passes: 2, keep_classnames: true, hoist_funs: true, reduce_funcs: false },
    mangle: false,
    // The page's bundler needs `@__PURE__` to drop what the page does not import.
    format: { preserve_annotations: true },
    sourceMap: { content: map, includeSources: true },
  });
}
