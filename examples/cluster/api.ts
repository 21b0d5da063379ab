export interface NodeApi {
  join(params: { room: string }): void;
  say(params: { room: string; text: string }): void;
  /** Asks each member for its name, whichever node it is on. */
  rollCall(params: { room: string }): string[];
}

export interface MemberApi {
  said(params: { text: string }): void;
  name(): string;
}
