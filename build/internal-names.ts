// Finds the member names that the browser build may rename: those that only its own code can see.
// A name is renamed everywhere or nowhere, so one use that may be seen from outside keeps it.

import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import ts from 'typescript';
import { nodesIn, parse } from './chunks.js';

/**
 * The JSDoc tag for a type whose objects pass between two builds in one program, and that the
 * public types do not lead to. Its members keep their names, as do those of the types that it names.
 */
const CROSS_BUILD = 'crossBuild';

/**
 * @param sources Every file that is in the build.
 * @param visitors Other files, whose every use of another object's member must go on working.
 */
export function internalNames(
  entries: string[],
  sources: string[],
  visitors: string[] = [],
): Set<string> {
  const program = ts.createProgram(sources, {
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
    lib: ['lib.es2023.d.ts', 'lib.esnext.disposable.d.ts', 'lib.dom.d.ts'],
    types: [],
    strict: true,
  });
  const kept = new KeptNames(program.getTypeChecker());
  // A name must be both. One that we only declare describes somebody else's object, and one that
  // we only write in an object literal is for somebody else to read.
  const declared = new Set<string>();
  const defined = new Set<string | undefined>();

  for (const entry of entries) kept.addExports(program.getSourceFile(resolve(entry))!);
  for (const source of sources) {
    walk(program.getSourceFile(source)!, (node) => {
      const name = memberName(node);
      if (name && !ts.isObjectLiteralExpression(node.parent)) declared.add(name);
      if (name && (ts.isClassElement(node) || !ts.isTypeElement(node))) defined.add(name);
      // An optional member may be defined only later, as in `call.timer ??= start()`.
      if (isPassedOn(node) && ts.isBinaryExpression(node.parent))
        defined.add(usedName(node.parent.left));
      kept.addIfExposed(node);
    });
  }
  for (const visitor of visitors) {
    const text = readFileSync(visitor, 'utf8');
    walk(ts.createSourceFile(visitor, text, ts.ScriptTarget.Latest, true), (node) => {
      const isOwn =
        ts.isPropertyAccessExpression(node) && /^(this|super)$/.test(node.expression.getText());
      const name = usedName(node);
      if (name && !isOwn) kept.names.add(name);
    });
  }
  return new Set([...declared].filter((name) => defined.has(name) && !kept.names.has(name)));
}

/** The members that an interface or another type declares with a `?`. */
export function optionalNames(sources: string[]): Set<string> {
  const nodes = sources.flatMap((source) => nodesIn(parse(readFileSync(source, 'utf8'), source)));
  return new Set(
    nodes.flatMap(
      (node) => (ts.isTypeElement(node) && node.questionToken && memberName(node)) || [],
    ),
  );
}

class KeptNames {
  /** The language and `JSON.stringify` look for these on any object. */
  readonly names = new Set(['then', 'toJSON', 'toString', 'valueOf']);
  readonly #checker: ts.TypeChecker;
  readonly #seen = new Set<ts.Node | ts.Type>();
  readonly #compared = new Map<ts.Type, Set<ts.Type>>();

  constructor(checker: ts.TypeChecker) {
    this.#checker = checker;
  }

  addExports(entry: ts.SourceFile): void {
    const exports = this.#checker.getExportsOfModule(this.#checker.getSymbolAtLocation(entry)!);
    for (const symbol of exports) this.#addDeclarations(symbol);
  }

  /** Keeps whatever `node` shows to the wire, the platform, a dependency or another build. */
  addIfExposed(node: ts.Node): void {
    const checker = this.#checker;
    if (ts.isInterfaceDeclaration(node) || ts.isClassDeclaration(node)) {
      const isTagged = ts.getJSDocTags(node).some(({ tagName }) => tagName.text === CROSS_BUILD);
      if (isTagged) this.#addSignature(node);
    } else if (ts.isStringLiteralLike(node) || ts.isTemplateLiteralToken(node)) {
      // As in `'name' in object`, or in JSON that is written by hand.
      this.names.add(node.text);
      for (const [, key] of node.text.matchAll(/"(\w+)"/g)) this.names.add(key!);
    } else if (usedName(node)) {
      const owner = ts.isPropertyAccessExpression(node) ? node.expression : node.parent;
      this.#addUnlessOurs(owner, usedName(node)!);
    } else if (ts.isAsExpression(node)) {
      this.#compare(checker.getTypeAtLocation(node.expression), checker.getTypeAtLocation(node));
    } else if (ts.isTypePredicateNode(node) && node.type) {
      this.#addType(checker.getTypeFromTypeNode(node.type));
    } else if (ts.isHeritageClause(node)) {
      for (const base of node.types) {
        const type = checker.getTypeAtLocation(base);
        if (isForeign(type)) for (const { name } of type.getProperties()) this.names.add(name);
      }
    }

    const expected = isPassedOn(node) && checker.getContextualType(node);
    if (expected && !this.#isInferred(node))
      this.#compare(checker.getTypeAtLocation(node), expected);
    // These read an object's keys as text, whatever its type.
    if (ts.isCallExpression(node) && /^Object\.(assign|keys|entries)$/.test(calleeOf(node))) {
      for (const argument of node.arguments) this.#addType(checker.getTypeAtLocation(argument));
    }
  }

  /** Whether it is assigned to a bare `let name`, which seems to be `any` but takes its type. */
  #isInferred({ parent }: ts.Node): boolean {
    if (!ts.isBinaryExpression(parent)) return false;
    const target = this.#checker.getSymbolAtLocation(parent.left)?.valueDeclaration;
    return !!target && ts.isVariableDeclaration(target) && !target.type && !target.initializer;
  }

  #addUnlessOurs(owner: ts.Node, name: string): void {
    if (name.startsWith('#') || this.names.has(name)) return;
    const type = this.#checker.getTypeAtLocation(owner).getNonNullableType();
    const declarations = this.#checker.getApparentType(type).getProperty(name)?.declarations;
    if (!areOurs(declarations)) this.names.add(name);
  }

  /** A value of one type is used as the other. If either is not ours, both keep their names. */
  #compare(actual: ts.Type, expected: ts.Type): void {
    const checker = this.#checker;
    const compared = this.#compared.get(actual) ?? new Set();
    if (actual === expected || compared.has(expected)) return;
    this.#compared.set(actual, compared.add(expected));

    const choices = expected.isUnion() ? expected.types : [expected];
    for (const from of objectsIn(actual).filter((type) => !choices.includes(type))) {
      for (const to of objectsIn(expected).filter((type) => type !== from)) {
        if ([from, to].every((type) => isForeign(type) && this.#typeArguments(type).length > 0)) {
          // Two arrays, say, or two promises. Only what they hold can differ.
          const held = this.#typeArguments(to);
          this.#typeArguments(from).forEach((type, at) =>
            this.#compare(type, held[at] ?? held[0]!),
          );
        } else if (isForeign(from) || isForeign(to)) {
          this.#addMeeting(from, to);
          this.#addMeeting(to, from);
        } else {
          for (const member of to.getProperties()) {
            const given = from.getProperty(member.name);
            if (given)
              this.#compare(checker.getTypeOfSymbol(given), checker.getTypeOfSymbol(member));
          }
        }
      }
    }
  }

  /** Keeps the names of `type` that code which knows it as `other` could see. */
  #addMeeting(type: ts.Type, other: ts.Type): void {
    if (isOurClass(type)) {
      for (const { name } of other.getProperties()) this.names.add(name);
    } else if (!(other.flags & ts.TypeFlags.NonPrimitive && isInterface(type))) {
      // An interface that is passed as `object` is a key, such as a `Map`'s. Nothing reads it.
      this.#addType(type);
    }
  }

  /** Keeps the names in a value's data. An instance of our own class is only ever handed back to us. */
  #addType(whole: ts.Type): void {
    for (const type of objectsIn(whole)) {
      if (this.#seen.has(type)) continue;
      this.#seen.add(type);
      for (const argument of this.#typeArguments(type)) this.#addType(argument);
      if (isOurClass(type) || !type.symbol?.declarations?.some(isOursOrMapped)) continue;
      for (const member of type.getProperties()) {
        this.names.add(member.name);
        if (member.declarations?.some(isOurs)) this.#addType(this.#checker.getTypeOfSymbol(member));
      }
    }
  }

  #typeArguments(type: ts.Type): readonly ts.Type[] {
    const isGeneric = (type as ts.ObjectType).objectFlags & ts.ObjectFlags.Reference;
    return isGeneric ? this.#checker.getTypeArguments(type as ts.TypeReference) : [];
  }

  #addDeclarations(symbol: ts.Symbol | undefined): void {
    if (symbol && symbol.flags & ts.SymbolFlags.Alias)
      symbol = this.#checker.getAliasedSymbol(symbol);
    for (const declaration of symbol?.declarations ?? []) {
      if (isOurs(declaration)) this.#addSignature(declaration);
    }
  }

  /** Keeps the names in a declaration and in all that it refers to, apart from functions' bodies. */
  #addSignature(node: ts.Node): void {
    if (this.#seen.has(node) || ts.isBlock(node) || isHidden(node)) return;
    this.#seen.add(node);
    const name = memberName(node);
    if (name) this.names.add(name);
    if (ts.isIdentifier(node)) this.#addDeclarations(this.#checker.getSymbolAtLocation(node));
    node.forEachChild((child) => this.#addSignature(child));
  }
}

function walk(node: ts.Node, visit: (node: ts.Node) => void): void {
  visit(node);
  node.forEachChild((child) => walk(child, visit));
}

/** The member that `node` reads or writes, as in `object.name` and `const { name } = object`. */
export function usedName(node: ts.Node): string | undefined {
  if (ts.isPropertyAccessExpression(node)) return node.name.text;
  const isPicked = ts.isBindingElement(node) && ts.isObjectBindingPattern(node.parent);
  return isPicked && !node.dotDotDotToken ? (node.propertyName ?? node.name).getText() : undefined;
}

/** The member that `node` declares. */
export function memberName(node: ts.Node): string | undefined {
  const isMember =
    ts.isClassElement(node) ||
    ts.isTypeElement(node) ||
    ts.isObjectLiteralElement(node) ||
    (ts.isParameter(node) && ts.isParameterPropertyDeclaration(node, node.parent));
  return isMember && node.name && ts.isIdentifier(node.name) ? node.name.text : undefined;
}

/** Whether it is a `#private` member, or a constructor that only our own subclasses call. */
function isHidden(node: ts.Node): boolean {
  if (!ts.isClassElement(node)) return false;
  if (!ts.isConstructorDeclaration(node)) return !!node.name && ts.isPrivateIdentifier(node.name);
  return ts.getJSDocTags(node).some(({ tagName }) => tagName.text === 'internal');
}

/** Whether it is an argument, a result, or a value that is assigned. */
function isPassedOn(node: ts.Node): node is ts.Expression {
  const parent = node.parent as ts.Node | undefined;
  if (!parent) return false;
  if (ts.isCallOrNewExpression(parent)) return !!parent.arguments?.includes(node as ts.Expression);
  if (ts.isArrowFunction(parent)) return node === parent.body && !ts.isBlock(node);
  if (ts.isBinaryExpression(parent)) {
    const { kind } = parent.operatorToken;
    const assigns = kind >= ts.SyntaxKind.FirstAssignment && kind <= ts.SyntaxKind.LastAssignment;
    return assigns && node === parent.right;
  }
  if (ts.isVariableDeclaration(parent) && !parent.type) return false;
  return ts.isReturnStatement(parent) || (parent as ts.HasInitializer).initializer === node;
}

function calleeOf({ expression }: ts.CallExpression): string {
  return ts.isPropertyAccessExpression(expression) ? expression.getText() : '';
}

function isOurs(declaration: ts.Node): boolean {
  return !declaration.getSourceFile().isDeclarationFile;
}

function isOursOrMapped(declaration: ts.Node): boolean {
  return isOurs(declaration) || ts.isMappedTypeNode(declaration);
}

function isOurClass({ symbol }: ts.Type): boolean {
  return !!symbol?.declarations?.some((node) => ts.isClassLike(node) && isOurs(node));
}

function isInterface({ symbol }: ts.Type): boolean {
  return !!symbol?.declarations?.some(ts.isInterfaceDeclaration);
}

function areOurs(declarations: ts.Node[] = []): boolean {
  return declarations.length > 0 && declarations.every(isOurs);
}

/** Whether the type says nothing of its members, takes any name, or is declared outside src/. */
function isForeign(type: ts.Type): boolean {
  if (!(type.flags & ts.TypeFlags.Object) || type.getStringIndexType()) return true;
  // A mapped type, such as `Pick`, is declared by TypeScript, but its members are not.
  if ((type as ts.ObjectType).objectFlags & ts.ObjectFlags.Mapped) return false;
  return !areOurs(type.symbol?.declarations);
}

/** The parts of a type that may be objects. */
function objectsIn(type: ts.Type): ts.Type[] {
  if (type.isUnionOrIntersection()) return type.types.flatMap(objectsIn);
  const constraint = type.flags & ts.TypeFlags.TypeParameter && type.getConstraint();
  if (constraint) return objectsIn(constraint);
  const { Object, Any, Unknown, NonPrimitive } = ts.TypeFlags;
  return type.flags & (Object | Any | Unknown | NonPrimitive) ? [type] : [];
}
