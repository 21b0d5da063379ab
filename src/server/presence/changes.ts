// What a reader of presence gets. A page imports this file, and nothing else of the folder.

/** One connection that has joined. */
export type PresenceMember<State = unknown> = {
  /** Stands for this connection in this list, and means nothing else. */
  id: string;
  /** What the server's `userId` gave for it. */
  user?: string | undefined;
  state: State;
};

/** An item of a presence stream: the whole list, or the members that have come, changed or left. */
export type PresenceChange<State = unknown> =
  { all: PresenceMember<State>[] } | { changed: PresenceMember<State>[]; left: string[] };

/**
 * Gives the list after one item of a presence stream, as a new array. Members keep their places.
 *
 * @example for await (const change of peer.stream('here')) members = applyPresence(members, change);
 */
export function applyPresence<State>(
  members: readonly PresenceMember<State>[],
  change: PresenceChange<State>,
): PresenceMember<State>[] {
  if ('all' in change) return [...change.all];
  const byId = new Map([...members, ...change.changed].map((member) => [member.id, member]));
  for (const id of change.left) byId.delete(id);
  return [...byId.values()];
}
