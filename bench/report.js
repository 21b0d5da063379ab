// Markdown tables, and the marked places in the docs where they go.

import { readFileSync, writeFileSync } from 'node:fs';

export const count = (value) => value?.toLocaleString('en-US') ?? '';

/** Padded as Prettier would, which also lines it up in a terminal. */
export function table(head, rows) {
  const widths = head.map((_, column) =>
    Math.max(3, ...[head, ...rows].map((cells) => cells[column].length)),
  );
  return [head, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
    .join('\n');
}

/**
 * Rewrites what stands between `<!-- name -->` and `<!-- end -->` in files of the repository. Each
 * takes the sections that it has a place for.
 */
export function fillIn(sections, files = ['docs/performance.md', 'bench/README.md']) {
  for (const file of [files].flat()) fillInFile(sections, file);
}

function fillInFile(sections, file) {
  const page = new URL(`../${file}`, import.meta.url);
  const filled = readFileSync(page, 'utf8').replace(
    /<!-- (\w+) -->.*?<!-- end -->/gs,
    (old, name) => (sections[name] ? `<!-- ${name} -->\n\n${sections[name]}\n\n<!-- end -->` : old),
  );
  writeFileSync(page, filled);
}
