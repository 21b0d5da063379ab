// Turns results into the tables and the chart of docs/performance.md.

import { readFileSync, writeFileSync } from 'node:fs';

const LOADS = {
  pipelined: { title: 'Small calls, 128 in flight', target: 2.5 },
  notifications: { title: 'One-way notifications', target: 3 },
  serial: { title: 'Small calls, one at a time', target: 0.95 },
  large: { title: '60 kB of JSON each way', target: 0.95 },
  broadcast: { title: 'Broadcasts to 1,000 clients', target: 2 },
  resume: { title: '128 in flight, with resume', target: 0.8 },
  stream: { title: 'Stream items', target: 0.6 },
};

const count = (value) => value?.toLocaleString('en-US') ?? '';
export const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');

export function tables({ loads, heap, machine, rounds, coresAwake }) {
  const ran = (keys) => keys.filter((key) => loads[key]);
  const names = [
    ...new Set([
      ...Object.values(loads).flatMap((load) => Object.keys(load.contenders)),
      ...Object.keys(heap),
    ]),
  ].filter((name) => name !== 'our notifications');
  const rated = ran(['pipelined', 'notifications', 'serial', 'large', 'broadcast']);
  const timed = ran(['pipelined', 'serial', 'large']);
  const titles = (keys) => keys.map((key) => LOADS[key].title);
  const latency = (figures) => (figures ? `${figures.p50} / ${figures.p99}` : '');
  return {
    machine: `Measured on ${machine}, in ${rounds} rounds${coresAwake ? ', with the cores kept awake' : ''}.`,
    ratios: table(
      ['Load', 'Per second', 'Against', 'Ratio', 'Middle half', 'Target'],
      ran(Object.keys(LOADS)).map((key) => {
        const { contenders, against, ratio, low, high } = loads[key];
        const { title, target } = LOADS[key];
        const { rate } = contenders[key === 'resume' ? 'wirepeer, resume' : 'wirepeer'];
        const verdict = `${target}×${ratio < target ? ', missed' : ''}`;
        return [
          title,
          count(rate),
          against,
          `**${ratio.toFixed(2)}×**`,
          `${low.toFixed(2)} to ${high.toFixed(2)}`,
          verdict,
        ];
      }),
    ),
    rates: table(
      ['Per second', ...titles(rated), 'Server heap per idle connection, bytes'],
      names.map((name) => [
        name,
        ...rated.map((key) => count(loads[key].contenders[name]?.rate)),
        count(heap[name]),
      ]),
    ),
    latencies: table(
      ['p50 / p99, ms', ...titles(timed)],
      names.map((name) => [name, ...timed.map((key) => latency(loads[key].contenders[name]))]),
    ),
  };
}

function chart({ loads }) {
  const panels = ['pipelined', 'notifications', 'broadcast', 'serial'].map((key, index) => {
    const bars = Object.entries(loads[key].contenders)
      .filter(([name]) => name !== 'wirepeer, resume')
      .sort(([, a], [, b]) => b.rate - a.rate);
    const rows = bars.map(([name, { rate }], row) => {
      const [y, width] = [30 + row * 22, Math.round((rate / bars[0][1].rate) * 220)];
      const fill = name === 'wirepeer' ? '#4f46e5' : '#b6bccd';
      return (
        `<text x="125" y="${y}" text-anchor="end">${name}</text>` +
        `<rect x="133" y="${y - 12}" width="${width}" height="16" rx="2" fill="${fill}"/>` +
        `<text x="${139 + width}" y="${y}">${count(rate)}</text>`
      );
    });
    const heading = `<text font-weight="bold" font-size="14">${LOADS[key].title}, per second</text>`;
    const place = `translate(${20 + (index % 2) * 440} ${32 + (index >> 1) * 230})`;
    return `<g transform="${place}">\n${[heading, ...rows].join('\n')}\n</g>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 470" font-family="system-ui, sans-serif" font-size="12" fill="#1a1d29">
<rect width="900" height="470" fill="white"/>\n${panels.join('\n')}\n</svg>\n`;
}

/** Rewrites what stands between `<!-- name -->` and `<!-- end -->` on the page. */
export function fillIn(sections) {
  const page = new URL('../docs/performance.md', import.meta.url);
  const filled = readFileSync(page, 'utf8').replace(
    /<!-- (\w+) -->.*?<!-- end -->/gs,
    (old, name) => (sections[name] ? `<!-- ${name} -->\n\n${sections[name]}\n\n<!-- end -->` : old),
  );
  writeFileSync(page, filled);
}

export function publish(results) {
  fillIn(tables(results));
  writeFileSync(new URL('../docs/performance.svg', import.meta.url), chart(results));
}
