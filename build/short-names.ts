// Gives the internal members their short names.
//
// There are 54 names of one character, and about a thousand members. So a member that only classes
// have shares its name with those of other classes: no object can have both, and no code looks for
// one on an object that has the other. Any other member gets a name of its own.

import ts from 'typescript';
import { assignmentTo, type Edit, edited, INTERNAL, nodesIn, parse, sourceName } from './chunks.js';
import { memberName, usedName } from './internal-names.js';

/** The commonest letters in code come first, since gzip spends the fewest bits on them. */
const CHARACTERS = [...'etnrisoaculhdfpmgvybwxkjqzETNRISOACULHDFPMGVYBWXKJQZ_$'];

/** One or more members that are to have the same name. */
interface Group {
  /** Each place where the name is written. */
  readonly places: ts.Node[];
  /** The classes that have such a member. Absent if the name cannot be shared. */
  readonly classes: ts.Node[] | undefined;
}

/**
 * Also makes a plain property of each `#private` member that no user could see. That is shorter,
 * and needs no declaration if the constructor assigns it.
 *
 * @param exported The names that the entries export.
 * @param optional The members that a type declares as optional, which any object may be asked for.
 */
export function withShortNames(
  texts: string[],
  exported: Set<string>,
  optional: Set<string>,
): string[] {
  const files = texts.map((text) => parse(text));
  const nodes = files.flatMap(nodesIn);
  const closed = closedClasses(nodes, exported);

  const members = placesByMember(nodes, closed).map((places): Group => {
    const holders = places.flatMap(holderOf);
    const isOptional = optional.has(places[0]!.getText().replace(INTERNAL, ''));
    const canShare = !isOptional && holders.length > 0 && holders.every((one) => closed.has(one));
    return { places, classes: canShare ? holders : undefined };
  });

  const names = freeNames(nodes);
  const edits = new Map(files.map((file) => [file, [] as Edit[]]));
  for (const { places } of commonestFirst(merged(fieldsFirst(members)))) {
    const name = names.shift()!;
    for (const place of places) {
      const edit: Edit = isRedundantField(place, places) ? [place.parent, ''] : [place, name];
      edits.get(place.getSourceFile())!.push(edit);
    }
  }
  return files.map((file) => edited(file, edits.get(file)!));
}

/** The classes that no entry exports, and that have neither a base class nor a subclass. */
function closedClasses(nodes: ts.Node[], exported: Set<string>): Set<ts.Node> {
  const bases = nodes.filter(ts.isExpressionWithTypeArguments).map(sourceName);
  const open = new Set([...exported, ...bases]);
  return new Set(
    nodes
      .filter(ts.isClassLike)
      .filter(
        ({ heritageClauses, parent }) =>
          !heritageClauses &&
          ts.isVariableDeclaration(parent) &&
          !open.has(sourceName(parent.name)),
      ),
  );
}

/** For each member that is to be renamed, the places where its name is written. */
function placesByMember(nodes: ts.Node[], closed: Set<ts.Node>): ts.Node[][] {
  const places = new Map<string, ts.Node[]>();
  const add = (key: string, node: ts.Node) => places.set(key, [...(places.get(key) ?? []), node]);
  const classes = [...closed];
  for (const node of nodes) {
    if (ts.isIdentifier(node) && node.text.endsWith(INTERNAL)) add(node.text, node);
    if (!ts.isPrivateIdentifier(node)) continue;
    // Two classes may each have a `#private` member of the same name.
    const owner = ts.findAncestor(
      node,
      (outer) =>
        ts.isClassLike(outer) && outer.members.some(({ name }) => name?.getText() === node.text),
    )!;
    if (closed.has(owner)) add(`${classes.indexOf(owner)}${node.text}`, node);
  }
  return [...places.values()];
}

/** Whether it is the name in `this.name = value`, at a place that a constructor always reaches. */
function isAssignedInConstructor({ parent: target }: ts.Node): boolean {
  if (!ts.isPropertyAccessExpression(target) || target.expression.getText() !== 'this')
    return false;
  let node: ts.Node | undefined = assignmentTo(target)?.parent;
  while (node && ts.isBinaryExpression(node) && node.operatorToken.getText() === ',')
    node = node.parent;
  return (
    !!node && ts.isExpressionStatement(node) && ts.isConstructorDeclaration(node.parent.parent)
  );
}

/** Whether `place` declares a field that its constructor assigns anyway, at another of `places`. */
function isRedundantField({ parent: field }: ts.Node, places: ts.Node[]): boolean {
  if (!ts.isPropertyDeclaration(field) || field.initializer || field.modifiers) return false;
  return places.some(
    (place) =>
      isAssignedInConstructor(place) && ts.findAncestor(place, ts.isClassLike) === field.parent,
  );
}

/** The class or the object literal that gets a member at this place, if any does. */
function holderOf(place: ts.Node): ts.Node[] {
  const { parent } = place;
  const isMember = ts.isClassElement(parent) || ts.isObjectLiteralElement(parent);
  return isMember ? [parent.parent] : [];
}

/** Adds each member that can share its name to the first group that has none of its classes. */
function merged(members: Group[]): Group[] {
  const groups: Group[] = [];
  for (const member of members) {
    const { places, classes } = member;
    const group =
      classes && groups.find((other) => other.classes?.every((one) => !classes.includes(one)));
    if (!group) groups.push(member);
    group?.places.push(...places);
    group?.classes!.push(...classes!);
  }
  return groups;
}

/**
 * Puts first the fields that a constructor assigns, then the other fields, each in the order of the
 * text, so that all classes begin alike.
 */
function fieldsFirst(members: Group[]): Group[] {
  const withPlace = (isWanted: (place: ts.Node) => boolean) =>
    members
      .flatMap((member) =>
        member.places
          .filter(isWanted)
          .slice(0, 1)
          .map(({ pos }) => ({ member, pos })),
      )
      .sort((a, b) => a.pos - b.pos)
      .map(({ member }) => member);
  const assigned = withPlace(isAssignedInConstructor);
  const declared = withPlace(({ parent }) => ts.isPropertyDeclaration(parent));
  return [...new Set([...assigned, ...declared, ...commonestFirst(members)])];
}

function commonestFirst(groups: Group[]): Group[] {
  return groups.toSorted((a, b) => b.places.length - a.places.length);
}

/** The names of one and two characters, best first, apart from those that a member already has. */
function freeNames(nodes: ts.Node[]): string[] {
  const taken = new Set(nodes.flatMap((node) => [usedName(node), memberName(node)]));
  const pairs = CHARACTERS.flatMap((second, row) =>
    CHARACTERS.map((first, column) => ({ name: first + second, rank: Math.max(row, column) })),
  );
  const sorted = pairs.sort((a, b) => a.rank - b.rank).map(({ name }) => name);
  return [...CHARACTERS, ...sorted].filter((name) => !taken.has(name));
}
