// What each folder of src/ may import. docs/architecture.md describes the folders.

import { builtinModules } from 'node:module';

/** Top to bottom. A folder imports only from those after it. */
const layers = [
  'cli',
  'stdio',
  'redis',
  'otel',
  'server/node',
  'server/web',
  'server/core',
  'server/topics',
  'server/cluster',
  'lite',
  'client',
  'toolkit',
  'peer',
  'extensions',
  'core',
  'transport',
  'protocol',
  'util',
];

/** The folders that may use Node. All the others must run in a browser too. */
const nodeOnly = ['cli', 'stdio', 'redis', 'server/node'];

/** The only files outside extensions/ that may import from it: those that plug extensions in. */
const wiring = ['peer/peer.ts', 'client/connect.ts', 'server/core/options.ts', 'toolkit/*.ts'];

/** Matches a relative import of folder `target` from a file in `layer`. */
function pathPattern(layer, target) {
  const [, sibling] = target.split('/');
  if (!sibling) return `(\\.\\./){${layer.split('/').length},}${target}/`;
  return layer.startsWith('server/') ? `\\.\\./${sibling}/` : '(\\.\\./)+server/';
}

function rulesFor(layer, mayImportExtensions) {
  const above = layers.slice(0, layers.indexOf(layer)).map((name) => pathPattern(layer, name));
  const patterns = [
    {
      regex: `^(${[...above, '(\\.\\./)+index\\.js', 'wirepeer'].join('|')})`,
      message: 'Imports point down the layers.',
    },
  ];
  const isAboveExtensions = layers.indexOf(layer) < layers.indexOf('extensions');
  if (isAboveExtensions && !mayImportExtensions) {
    const message = 'Reach an extension through the hooks of Extension.';
    patterns.push({ regex: `^${pathPattern(layer, 'extensions')}`, message });
  }
  const globals = layer === 'protocol' ? ['setTimeout', 'setInterval', 'setImmediate'] : [];
  if (layer === 'protocol') {
    patterns.push({ regex: 'util/timers\\.js$', message: 'The protocol layer has no timers.' });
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
  ...layers.map((layer) => ({ files: [`src/${layer}/**`], rules: rulesFor(layer, false) })),
  ...wiring.map((file) => ({
    files: [`src/${file}`],
    rules: rulesFor(file.slice(0, file.lastIndexOf('/')), true),
  })),
];
