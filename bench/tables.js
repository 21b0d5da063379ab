// Turns results into the tables of docs/performance.md, bench/README.md and the README.

import { contenders } from './contenders/index.js';
import { loads } from './loads.js';
import { count, table } from './report.js';
import { waits } from './waits.js';

/** Each load that ran, with its figures. The ordinary ones come before the bursts. */
export const measured = (results) =>
  Object.entries(results.loads)
    .map(([key, figures]) => ({ ...loads[key], ...figures }))
    .sort((a, b) => b.ordinary - a.ordinary);

const isRival = (name) => contenders[name].role === 'rival';

const overBareWs = (bytesByName) =>
  Object.fromEntries(
    Object.entries(bytesByName)
      .filter(([name]) => name !== 'bare ws')
      .map(([name, bytes]) => [name, bytes - bytesByName['bare ws']]),
  );

const rateOf = (load) => count(load.contenders[load.subject].rate);

/** A row for each load, and a column for each contender. A variant counts as wirepeer. */
function byContender(corner, rows, cell) {
  if (rows.length === 0) return '';
  const others = Object.keys(contenders).filter(
    (name) =>
      contenders[name].folder !== 'wirepeer' && rows.some((load) => name in load.contenders),
  );
  return table(
    [corner, 'wirepeer', ...others],
    rows.map((load) => [
      load.title,
      ...[load.subject, ...others]
        .map((name) => load.contenders[name])
        .map((f) => (f ? cell(f) : '')),
    ]),
  );
}

function ratios(rows) {
  if (rows.length === 0) return '';
  return table(
    ['Load', 'Per second', 'Against', 'Ratio', 'Middle half', 'Rounds'],
    rows.map((load) => [
      load.title,
      rateOf(load),
      load.against,
      `**${load.ratio.toFixed(2)}×**`,
      `${load.low.toFixed(2)} to ${load.high.toFixed(2)}`,
      count(load.rounds),
    ]),
  );
}

function heap(bytesByName) {
  const extra = overBareWs(bytesByName);
  const rows = Object.entries(bytesByName).map(([name, bytes]) => [
    name,
    count(bytes),
    count(extra[name]),
  ]);
  const head = ['Server', 'Heap per idle connection, bytes', 'Over bare ws'];
  return rows.length === 0 ? '' : table(head, rows);
}

/** The figures of which less is better, each with the title of its row. */
function costs(results) {
  const rows = Object.entries(results.waits).map(([key, figures]) => [waits[key].title, figures]);
  const extra = overBareWs(results.heap);
  if ('wirepeer' in extra) rows.push(['Heap for an idle connection, over bare ws, bytes', extra]);
  return rows;
}

function costsByContender(rows) {
  if (rows.length === 0) return '';
  const names = Object.keys(contenders).filter(
    (name) => contenders[name].role !== 'variant' && rows.some(([, figures]) => name in figures),
  );
  return table(
    ['Less is better', ...names],
    rows.map(([title, figures]) => [title, ...names.map((name) => count(figures[name]))]),
  );
}

function costsBesideBestRival(rows) {
  return table(
    ['Less is better', 'wirepeer', 'Best rival'],
    rows.map(([title, figures]) => {
      const [best] = Object.keys(figures)
        .filter(isRival)
        .sort((a, b) => figures[a] - figures[b]);
      return [title, count(figures.wirepeer), best ? `${count(figures[best])}, ${best}` : ''];
    }),
  );
}

/** The load with the lowest ratio to a rival. */
const worstOf = (rows) =>
  rows.filter((load) => isRival(load.against)).toSorted((a, b) => a.ratio - b.ratio)[0];

/** The sentences of docs/performance.md that hold figures. They need a full run. */
export function sentences(results) {
  const { title, ratio, against } = worstOf(measured(results));
  const [plain, resumable] = ['wirepeer', 'wirepeer, resume'].map((name) => results.heap[name]);
  return {
    worst: `Our worst row is "${title}", at ${ratio.toFixed(2)}× the rate of ${against}.`,
    idle: `An idle connection takes ${count(plain)} bytes of the server's heap, or ${count(resumable)} with resume.`,
  };
}

/** The tables of docs/performance.md and bench/README.md. One with nothing to show is empty. */
export function tables(results) {
  const all = measured(results);
  const calls = all.filter(
    ({ work, subject }) => subject === 'wirepeer' && ['calls', 'large'].includes(work[0]),
  );
  return {
    machine: `Measured on ${results.machine}.`,
    ratios: ratios(all.filter(({ ratio }) => ratio !== undefined)),
    costs: costsByContender(costs(results)),
    rates: byContender('Per second', all, ({ rate }) => count(rate)),
    latencies: byContender('p50 / p99, ms', calls, ({ p50, p99 }) => `${p50} / ${p99}`),
    heap: heap(results.heap),
  };
}

/** The README's tables. The load with the lowest ratio to a rival is there, headline or not. */
export function headline(results) {
  const raced = measured(results).filter((load) => isRival(load.against));
  const worst = worstOf(raced);
  const rates = table(
    ['Load', 'Per second', 'Fastest rival', 'Ratio'],
    raced
      .filter((load) => load.headline || load === worst)
      .map((load) => [
        load === worst ? `${load.title} (our worst)` : load.title,
        rateOf(load),
        load.against,
        `${load.ratio.toFixed(load.ratio < 2 ? 2 : 1)}×`,
      ]),
  );
  return `${rates}\n\n${costsBesideBestRival(costs(results))}`;
}
