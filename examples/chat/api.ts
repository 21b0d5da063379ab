// Types only, shared by both ends.

export interface ChatMessage {
  from: string;
  text: string;
}

export interface ServerApi {
  say(params: { text: string }): void;
  /** Asks the caller to confirm first. */
  clear(): boolean;
  /** A pretend job that reports how far it has come, from 1 to 100. */
  work(): AsyncIterable<number>;
}

export interface PageApi {
  welcome(params: { name: string; history: ChatMessage[] }): void;
  message(params: ChatMessage): void;
  presence(params: { names: string[] }): void;
  cleared(params: { by: string }): void;
  confirm(params: { question: string }): boolean;
}
