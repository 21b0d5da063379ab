// V8 CPU profiles of the Node processes of wirepeer's builds, for one load.

import { mkdirSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { contenders } from './contenders/index.js';

/** Joins profiles end to end. Calls that were reached by the same stack become one node. */
function join(profiles) {
  const nodes = new Map();
  const [samples, timeDeltas] = [[], []];
  for (const profile of profiles) {
    const byId = new Map(profile.nodes.map((node) => [node.id, node]));
    const newIds = new Map();
    const visit = ({ id, callFrame, hitCount = 0, children = [] }, parent) => {
      const { functionName, url, lineNumber, columnNumber } = callFrame;
      const key = [parent?.id, functionName, url, lineNumber, columnNumber].join();
      if (!nodes.has(key)) {
        nodes.set(key, { id: nodes.size + 1, callFrame, hitCount: 0, children: [] });
        parent?.children.push(nodes.size);
      }
      const node = nodes.get(key);
      node.hitCount += hitCount;
      newIds.set(id, node.id);
      for (const child of children) visit(byId.get(child), node);
    };
    visit(profile.nodes[0]);
    for (const id of profile.samples) samples.push(newIds.get(id));
    for (const delta of profile.timeDeltas) timeDeltas.push(delta);
  }
  const endTime = timeDeltas.reduce((sum, delta) => sum + delta, 0);
  return { nodes: [...nodes.values()], startTime: 0, endTime, samples, timeDeltas };
}

const isOurs = (name) => ['wirepeer', 'baseline'].includes(contenders[name].folder);

/**
 * The profiles of one load, which `save` writes as LOAD.CONTENDER.END.cpuprofile. `start` and `stop`
 * take a contender's `{ name, processes }` and one of its ends, and pass over a rival. An end that
 * is profiled more than once, as a fresh server is, still gets one file.
 */
export function createProfiles(folder, key) {
  const byFile = new Map();
  return {
    async start({ name, processes }, end) {
      if (isOurs(name)) await processes[end].ask('startProfile');
    },
    async stop({ name, processes }, end) {
      if (!isOurs(name)) return;
      const file = resolve(folder, `${key}.${name.replace(', ', '-')}.${end}.cpuprofile`);
      const profile = await processes[end].ask('stopProfile');
      byFile.set(file, [...(byFile.get(file) ?? []), profile]);
    },
    save() {
      mkdirSync(folder, { recursive: true });
      for (const [file, parts] of byFile) {
        writeFileSync(file, JSON.stringify(parts.length === 1 ? parts[0] : join(parts)));
      }
    },
  };
}
