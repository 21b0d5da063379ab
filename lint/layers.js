// What each folder of src/ may import. docs/architecture.md describes the folders.

import { builtinModules } from 'node:module';

/** The core imports none of these, so that a bundle holds only those that its entry uses. */
const features = [
  'streams',
  'subscriptions',
  'batches',
  'resume',
  'login',
  'validation',
  'values',
  'uploads',
];

/** Top to bottom. A folder imports only from those after it. */
const layers = [
  'cli',
  'stdio',
  'redis',
  'otel',
  'react',
  'server/node',
  'server/web',
  'server',
  'server/presence',
  'server/users',
  'server/topics',
  'server/cluster',
  'toolkit',
  ...features,
  'client',
  'peer',
  'dispatch',
  'transport',
  'protocol',
  'util',
];

/** The folders that may use Node. All the others must run in a browser too. */
const nodeOnly = ['cli', 'stdio', 'redis', 'server/node'];

/** The files of the core's folders that put the features into a `Peer` and into `connect`. */
const wiring = ['peer/peer.ts', 'client/connect.ts'];

/** Matches a relative import of folder `target` from a file in `layer`. */
function pathPattern(layer, target) {
  const [top, inner] = target.split('/');
  if (top !== 'server' || !layer.startsWith('server')) {
    return `(\\.\\./){${layer.split('/').length},}${top}/`;
  }
  if (!inner) return '\\.\\./[\\w-]+\\.js';
  return `${layer === 'server' ? '\\.' : '\\.\\.'}/${inner}/`;
}

function rulesFor(layer, exceptions = []) {
  const above = layers
    .slice(0, layers.indexOf(layer))
    .filter((name) => !exceptions.includes(name))
    .map((name) => pathPattern(layer, name));
  const patterns = [
    {
      regex: `^(${[...above, '(\\.\\./)+(index|lite)\\.js', 'wirepeer'].join('|')})`,
      message: 'Imports point down the layers.',
    },
  ];
  const globals = [];
  if (layer === 'protocol') {
    patterns.push({ regex: 'util/timers\\.js$', message: 'The protocol layer has no timers.' });
    globals.push('setTimeout', 'setInterval', 'setImmediate');
  }
  if (!nodeOnly.includes(layer)) {
    const regex = `^(node:.*|ws|${builtinModules.join('|')})$`;
    patterns.push({ regex, message: 'This layer also runs outside Node.' });
    globals.push('Buffer', 'process', 'window', 'document');
  }
  return {
    'no-restricted-imports': ['error', { patterns }],
    'no-restricted-globals': ['error', ...globals],
  };
}

export const layerConfigs = [
  ...layers.map((layer) => ({
    files: [`src/${layer}/${layer === 'server' ? '*' : '**'}`],
    rules: rulesFor(layer),
  })),
  ...wiring.map((file) => ({
    files: [`src/${file}`],
    rules: rulesFor(file.split('/')[0], features),
  })),
  { files: ['src/server/index.ts'], rules: rulesFor('server', ['server/node']) },
];
