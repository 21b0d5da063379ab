import { join } from 'node:path';
import ts from 'typescript';
import { beforeAll, expect, test } from 'vitest';
import { createServer } from 'wirepeer/web';
import { closing } from '../support/cleanup.js';
import { client, collect, server } from '../support/peers.js';
import { root } from '../support/programs.js';

const entries = ['index', 'lite', 'protocol', 'server', 'redis', 'otel', 'web', 'stdio', 'react'];

/** What a program hands us that holds no options. */
const NOT_OPTIONS = [
  // Other people's objects, and messages.
  ...['Socket', 'SocketEvent', 'WebPort', 'EmitterPort', 'CrosswsPeer', 'CrosswsHooks', 'BlobLike'],
  ...['Envelope', 'RpcError', 'CloseInfo'],
  // The program's own values: as they arrive, and in a patch, where `undefined` would erase a member.
  ...['RichMembers', 'SomeMembers', 'Enumerable', 'JsonMethod', 'Presence'],
];

/** Finds each optional member of ours in anything that a public function, method or class takes. */
function findOptions() {
  const files = entries.map((entry) => join(root, 'dist', `${entry}.d.ts`));
  const program = ts.createProgram(files, {
    strict: true,
    exactOptionalPropertyTypes: true,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
  });
  const checker = program.getTypeChecker();
  const options = new Map<ts.Node, { name: string; takesUndefined: boolean }>();
  const seen = { given: new Set<ts.Node>(), got: new Set<ts.Node>() };

  function follow(found: ts.Symbol | undefined, isGiven: boolean) {
    const symbol =
      found && found.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(found) : found;
    if (!symbol || NOT_OPTIONS.includes(symbol.name)) return;
    for (const declaration of symbol.declarations ?? []) {
      if (!declaration.getSourceFile().fileName.startsWith(join(root, 'dist'))) continue;
      // Whoever holds a server or a peer got it from us, even when they pass it back.
      visit(declaration, isGiven && !ts.isClassDeclaration(declaration), symbol.name);
    }
  }

  /** @param isGiven Whether the program makes this value. That flips at each parameter. */
  function visit(node: ts.Node, isGiven: boolean, path: string) {
    const visited = seen[isGiven ? 'given' : 'got'];
    if (visited.has(node)) return;
    visited.add(node);
    if (ts.isIdentifier(node)) {
      if ((node.parent as ts.NamedDeclaration).name !== node)
        follow(checker.getSymbolAtLocation(node), isGiven);
      return;
    }
    const isMember = ts.isPropertySignature(node) || ts.isMethodSignature(node);
    if (isMember) path += `.${node.name.getText()}`;
    if (
      isGiven &&
      (isMember || ts.isMappedTypeNode(node)) &&
      node.questionToken?.getText() === '?'
    ) {
      const takesUndefined = !ts.isMethodSignature(node) && allowsUndefined(node.type!);
      options.set(node, { name: path, takesUndefined });
    }
    if (
      isGiven &&
      ts.isTypeReferenceNode(node) &&
      /^Partial<(?!Record<.*, unknown>)/.test(node.getText())
    )
      options.set(node, { name: `${path}: ${node.getText()}`, takesUndefined: false });
    // Of a conditional type, only the branches describe a value.
    if (ts.isConditionalTypeNode(node))
      for (const branch of [node.trueType, node.falseType]) visit(branch, isGiven, path);
    else if (!ts.isTypeParameterDeclaration(node) || isGiven)
      node.forEachChild((child) => visit(child, isGiven !== ts.isParameter(child), path));
  }

  function allowsUndefined(node: ts.TypeNode) {
    const members = ts.isUnionTypeNode(node) ? node.types : [node];
    return members.map(checker.getTypeFromTypeNode).some((type) => {
      // A type parameter is inferred as `undefined`, if its constraint names that.
      const widest = (type.isTypeParameter() && type.getConstraint()) || type;
      return checker.isTypeAssignableTo(checker.getUndefinedType(), widest);
    });
  }

  for (const file of files) {
    const module = checker.getSymbolAtLocation(program.getSourceFile(file)!)!;
    for (const exported of checker.getExportsOfModule(module)) {
      const { flags } =
        exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
      if (flags & ts.SymbolFlags.Value) follow(exported, false);
    }
  }
  return [...options.values()];
}

let options: ReturnType<typeof findOptions>;
beforeAll(() => void (options = findOptions()));

test('every optional option takes undefined', () => {
  expect(options.map(({ name }) => name)).toEqual(
    expect.arrayContaining([
      'CallOptions.signal',
      'ServeOptions.host',
      'ReconnectOptions.minDelay',
      'BroadcastOptions.except',
      'Topic.read.snapshot',
      'MethodSpec.description',
      'GetOptions.allowNull',
    ]),
  );
  expect(options.filter((option) => !option.takesUndefined).map(({ name }) => name)).toEqual([]);
});

test('an option that is undefined is as one that is left out', async () => {
  /** An object with every option of these interfaces, each `undefined`. */
  const unset = (owners: string): object =>
    Object.fromEntries(
      options.flatMap(({ name }) => {
        const option = new RegExp(`^(?:${owners})Options\\.(\\w+)$`).exec(name)?.[1];
        return option ? [[option, undefined]] : [];
      }),
    );
  const methods = {
    one: () => 1,
    async *ones() {
      yield 1;
    },
  };
  const serverOptions = unset('Protocol|Peer|Server|Serve');
  const clientOptions = unset('Protocol|Peer|Dial|Connect');
  const groups = {
    resume: unset('Resume'),
    topics: unset('Topic'),
    http: unset('Http'),
    heartbeat: unset('Heartbeat'),
  };
  const clientGroups = {
    reconnect: unset('Reconnect'),
    heartbeat: unset('Heartbeat|ClientHeartbeat'),
    validation: unset('Validation'),
  };
  closing(await createServer(serverOptions));
  for (const [ours, theirs] of [
    [{}, {}],
    [groups, clientGroups],
  ]) {
    const started = await server({ ...serverOptions, ...ours, port: 0, methods });
    const peer = client(started.url, { ...clientOptions, ...theirs });
    expect(await peer.request('one', undefined, unset('Call|Request'))).toBe(1);
    expect(await collect(peer.stream('ones', undefined, unset('Stream')))).toEqual([1]);
    started.broadcast('news', undefined, unset('Broadcast'));
    await started.close(unset('Close'));
  }
});
