import { existsSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { compile } from '../support/compile.js';
import { blocksOf, folderWithPackages, pages, read } from '../support/docs.js';
import { installInto, pack } from '../support/package.js';
import { scratch } from '../support/programs.js';

/** What a fragment may take for granted: a peer, a server, and the globals of other runtimes. */
const GIVEN = `
  declare const peer: import('wirepeer').Peer;
  declare const server: import('wirepeer/server').Server<import('./api.js').PageApi>;
  declare const Deno: {
    serve(handler: (request: Request) => Response | Promise<Response>): unknown;
    upgradeWebSocket(request: Request): { socket: WebSocket; response: Response };
  };
  declare const Bun: { serve(options: { websocket: unknown; fetch(request: Request, bun: any): unknown }): unknown };
  declare class WebSocketPair { 0: WebSocket; 1: WebSocket }
  interface ResponseInit { webSocket?: WebSocket }`;

test('every code block compiles', { timeout: 120_000 }, () => {
  const folder = folderWithPackages();
  const sources: Record<string, string> = {
    'package.json': '{ "type": "module" }',
    'given.d.ts': GIVEN,
  };
  for (const page of pages) {
    for (const [index, { language, code, file }] of blocksOf(page).entries()) {
      if (!['ts', 'tsx', 'js'].includes(language)) continue;
      const name = file ?? `${basename(page, '.md')}-${index}.${language === 'tsx' ? 'tsx' : 'ts'}`;
      expect(sources, 'two blocks have one name').not.toHaveProperty([name]);
      sources[name] = `${code}\nexport {};`;
    }
  }
  for (const [name, code] of Object.entries(sources)) writeFileSync(join(folder, name), code);
  const files = Object.keys(sources).filter((name) => /\.tsx?$/.test(name));
  expect(files.length).toBeGreaterThan(20);
  expect(
    compile(
      files.map((name) => join(folder, name)),
      { jsx: ts.JsxEmit.ReactJSX },
    ),
  ).toEqual([]);
});

test('every link leads somewhere, in the installed package too', { timeout: 120_000 }, async () => {
  const installed = join(await installInto(scratch(), await pack()), 'node_modules/wirepeer');
  const anchorsOf = (target: string) =>
    [...read(target, installed).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title!
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const dead = pages.flatMap((page) =>
    [...read(page, installed).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)]
      .filter(([, path, anchor]) => {
        const target = path ? join(dirname(page), path) : page;
        return (
          !existsSync(join(installed, target)) || (anchor && !anchorsOf(target).includes(anchor))
        );
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(dead).toEqual([]);
});

test('the README lists every page', () => {
  expect(pages.slice(1).filter((page) => !read('README.md').includes(`(${page})`))).toEqual([]);
});
