// Reduces the turns of a race to its figures.

import { contenders } from './contenders/index.js';

export const round3 = (value) => Number(value.toPrecision(3));

export function quantiles(values, ...shares) {
  // `flat` drops the holes of the rounds that were sat out.
  const sorted = values.flat().sort((a, b) => a - b);
  return shares.map((share) => {
    // Between two values it takes their mean, since always taking the upper would favour the subject.
    const place = (sorted.length - 1) * share;
    return round3((sorted[Math.floor(place)] + sorted[Math.ceil(place)]) / 2);
  });
}

/** Compares the load's subject with the fastest of those that it is against, round by round. */
export function summarize({ subject, against }, runs) {
  const figures = {};
  // The runs come in any order, and results.json should keep one.
  const place = ({ name }) => Object.keys(contenders).indexOf(name);
  for (const { name, rates, latencies } of runs.toSorted((a, b) => place(a) - place(b))) {
    const [p50, p99] = latencies.some((turn) => turn.length > 0)
      ? quantiles(latencies, 0.5, 0.99)
      : [];
    figures[name] = { rate: quantiles(rates, 0.5)[0], p50, p99 };
  }
  const ours = runs.find(({ name }) => name === subject).rates;
  const [best] = runs
    .filter(({ name }) => against?.includes(name) ?? contenders[name].role === 'rival')
    .sort((a, b) => figures[b.name].rate - figures[a.name].rate);
  if (!best) return { rounds: ours.length, contenders: figures };

  const ratios = best.rates.map((rate, round) => ours[round] / rate).flat();
  const [low, ratio, high] = quantiles(ratios, 0.25, 0.5, 0.75);
  return { against: best.name, ratio, low, high, rounds: ratios.length, contenders: figures };
}
