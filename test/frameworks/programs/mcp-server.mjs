import { Server } from '@modelcontextprotocol/sdk/server/index.js';
import { StdioServerTransport } from '@modelcontextprotocol/sdk/server/stdio.js';
import { CallToolRequestSchema } from '@modelcontextprotocol/sdk/types.js';

const server = new Server({ name: 'test', version: '1.0.0' }, { capabilities: { tools: {} } });
const waits = [];
const errors = [];
server.onerror = ({ message }) => errors.push(message);

const tools = {
  echo: ({ text }) => text,
  roots: async () => (await server.listRoots()).roots[0].name,
  wait: (_, { signal }) => new Promise(() => waits.push(signal)),
  report: () => JSON.stringify({ aborted: waits.map(({ aborted }) => aborted), errors }),
  exit: () => process.exit(1),
};

server.setRequestHandler(CallToolRequestSchema, async ({ params }, extra) => ({
  content: [{ type: 'text', text: await tools[params.name](params.arguments, extra) }],
}));
await server.connect(new StdioServerTransport());
