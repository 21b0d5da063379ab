// Types only, shared by both ends.

export interface ChatMessage {
  from: string;
  text: string;
}

export interface Guest {
  name: string;
}

/** The methods that the server may call on a page. */
export interface PageApi {
  welcome(params: { name: string; history: ChatMessage[] }): void;
  message(params: ChatMessage): void;
  cleared(params: { by: string }): void;
  confirm(params: { question: string }): boolean;
}
