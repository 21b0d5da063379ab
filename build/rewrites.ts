// Ways to say the same in fewer bytes that neither esbuild nor terser can know to be safe. Each takes
// the texts of all the chunks, and returns them rewritten.

import ts from 'typescript';
import { ErrorCode } from '../src/protocol/errors.js';
import {
  assignmentTo,
  type Edit,
  edited,
  isInternal,
  nodesIn,
  parse,
  sourceName,
} from './chunks.js';
import { usedName } from './internal-names.js';

/**
 * A bundler keeps every member of a class that is used. But an internal one can be reached only
 * from these chunks, so it can go if they never name it.
 */
export function withoutUnusedMembers(texts: string[]): string[] {
  const used = new Set<string | undefined>();
  /** The members that nothing has named so far. What they use does not count yet. */
  const unused = new Map<ts.Node, string>();
  const visit = (node: ts.Node): void => {
    const member = removableMember(node);
    if (member) return void unused.set(node, member);
    used.add(usedName(node));
    node.forEachChild(visit);
  };
  const files = texts.map((text) => parse(text));
  files.forEach(visit);
  for (let count = 0; count !== used.size;) {
    count = used.size;
    for (const [node, name] of unused) {
      if (used.has(name) && unused.delete(node)) node.forEachChild(visit);
    }
  }
  return files.map((file) => {
    const nodes = [...unused.keys()].filter((node) => node.getSourceFile() === file);
    return edited(file, nodes.map(removal));
  });
}

/** The name of the member that `node` defines, if no other code can reach it and it has no effect. */
function removableMember(node: ts.Node): string | undefined {
  const isInert =
    ts.isMethodDeclaration(node) ||
    ts.isAccessor(node) ||
    (ts.isPropertyDeclaration(node) &&
      (!node.initializer || ts.isNumericLiteral(node.initializer)));
  if (isInert && ts.isClassLike(node.parent)) {
    const name = node.name.getText();
    return isInternal(name) ? name : undefined;
  }
  // Our `Emitter` keeps its `EventEmitter` to itself. It calls `on` and `once` as `emitter[how]`.
  if (!ts.isExpressionStatement(node)) return undefined;
  return /^EventEmitter\.prototype\.(?!on\b|once\b)(\w+) = /.exec(node.getText())?.[1];
}

/**
 * Drops the use of each internal field that is never given a value, or that is never read. Those are
 * the fields that only a server needs, once its branches and methods have gone.
 */
export function withoutIdleFields(texts: string[]): string[] {
  const names = texts
    .flatMap((text) => nodesIn(parse(text)))
    .filter(ts.isMemberName)
    .filter(({ text }) => isInternal(text));
  const read = new Set(names.filter(isRead).map(({ text }) => text));
  const filled = new Set(names.filter(isFilled).map(({ text }) => text));

  return rewrite(texts, (node): Edit[] => {
    if (!ts.isPropertyAccessExpression(node) || !isInternal(node.name.text)) return [];
    if (node.expression.kind !== ts.SyntaxKind.ThisKeyword) return [];
    const assignment = assignmentTo(node);
    if (!assignment) return filled.has(node.name.text) ? [] : [[node, '(void 0)']];
    // The value stays for its effects. Terser drops the condition, which keeps the syntax valid.
    return read.has(node.name.text) ? [] : [[[node.getStart(), assignment.right.pos], '0?0:']];
  });
}

function isRead({ parent }: ts.MemberName): boolean {
  return usedName(parent) !== undefined && !assignmentTo(parent);
}

/** Whether the member may get a value other than `undefined` here. In doubt, it may. */
function isFilled({ parent }: ts.MemberName): boolean {
  if (ts.isPropertyDeclaration(parent)) return parent.initializer !== undefined;
  if (!ts.isPropertyAccessExpression(parent)) return true;
  const assignment = assignmentTo(parent);
  if (assignment) return assignment.right.getText() !== 'void 0';
  const user = parent.parent;
  const isOnlyRead =
    ts.isPropertyAccessExpression(user) ||
    ts.isCallOrNewExpression(user) ||
    ts.isConditionalExpression(user) ||
    ts.isVariableDeclaration(user);
  return !isOnlyRead;
}

/** Writes the number for each `ErrorCode.Name`, so that only a page that imports the table has it. */
export function withErrorCodesInlined(texts: string[]): string[] {
  const codes = new Map(Object.entries(ErrorCode).map(([name, n]) => [`ErrorCode.${name}`, n]));
  return rewrite(texts, (node) => {
    const code = ts.isPropertyAccessExpression(node) && codes.get(node.getText());
    return code ? [[node, `(${code})`]] : [];
  });
}

/** Makes an arrow function of each function that is only ever called, and that no entry exports. */
export function withArrowFunctions(texts: string[], exported: Set<string>): string[] {
  return rewrite(texts, (node) => {
    if (!ts.isFunctionDeclaration(node) || !ts.isSourceFile(node.parent)) return [];
    const name = node.name!.text;
    const isConstructor = /^[A-Z]/.test(name);
    const needsKeyword = node.asteriskToken ?? /\b(this|arguments)\b/.test(node.getText());
    if (isConstructor || needsKeyword || exported.has(sourceName(node.name!))) return [];
    // Terser has put the functions first, so none is called before its `var` is assigned.
    const parameters = node.getSourceFile().text.slice(node.name!.end, node.body!.getStart());
    if (parameters.includes('\n')) return [];
    const head = `var ${name}=${node.modifiers ? 'async' : ''}${parameters.trim()}=>`;
    return [[[node.getStart(), node.body!.getStart()], head]];
  });
}

function rewrite(texts: string[], editsFor: (node: ts.Node) => Edit[]): string[] {
  return texts
    .map((text) => parse(text))
    .map((file) => edited(file, nodesIn(file).flatMap(editsFor)));
}

function removal(node: ts.Node): Edit {
  return [node, ''];
}
