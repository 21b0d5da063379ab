// Helpers for the steps that rewrite the JavaScript that esbuild has bundled. No edit moves any other
// text to another line or column, so the source map of a chunk stays true.

import ts from 'typescript';

/** esbuild adds this to the name of each internal member, by which the later steps know it. */
export const INTERNAL = '$$';

/** Text in place of a node, or of any other range. It must fit in the first line of that. */
export type Edit = [range: ts.Node | [start: number, end: number], text: string];

export function parse(text: string, path = 'chunk.js'): ts.SourceFile {
  return ts.createSourceFile(path, text, ts.ScriptTarget.Latest, true);
}

/** `root` and all that is in it, in the order of the text. */
export function nodesIn(root: ts.Node): ts.Node[] {
  const nodes: ts.Node[] = [];
  const visit = (node: ts.Node): void => {
    nodes.push(node);
    node.forEachChild(visit);
  };
  visit(root);
  return nodes;
}

/** Whether only this build can know of a member with that name. */
export function isInternal(name: string): boolean {
  return name.startsWith('#') || name.endsWith(INTERNAL);
}

/** The plain assignment that `node` is the target of, if any. */
export function assignmentTo(node: ts.Node): ts.BinaryExpression | undefined {
  const { parent } = node;
  const isTarget = ts.isBinaryExpression(parent) && parent.left === node;
  return isTarget && parent.operatorToken.kind === ts.SyntaxKind.EqualsToken ? parent : undefined;
}

/** The name that a variable has in src/. esbuild adds a number to one that two files declare. */
export function sourceName(node: ts.Node): string {
  return node.getText().replace(/\d+$/, '');
}

/** The text of `file` with the edits made. Spaces fill what a shorter text leaves. */
export function edited(file: ts.SourceFile, edits: Edit[]): string {
  const characters = file.text.split('');
  for (const [range, text] of edits) {
    const [start, end] = Array.isArray(range) ? range : [range.getStart(), range.end];
    const room = file.text.slice(start, end).split('\n', 1)[0]!.length;
    if (text.length > room) throw new Error(`No room for ${text}`);
    for (let at = start; at < end; at++) {
      if (characters[at] !== '\n') characters[at] = text[at - start] ?? ' ';
    }
  }
  return characters.join('');
}
