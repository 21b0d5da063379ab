// The methods that wirepeer itself sends and serves. docs/protocol.md gives their frames.

export const CANCEL = '$/cancelRequest';
export const PING = 'rpc.ping';
export const HELLO = 'rpc.hello';
export const DISCOVER = 'rpc.discover';
export const STREAM = 'rpc.stream';
export const STREAM_START = 'rpc.stream.start';
export const STREAM_ITEM = 'rpc.stream.item';
export const STREAM_CREDIT = 'rpc.stream.credit';
export const RESUME = 'rpc.resume';
export const ACK = 'rpc.ack';
export const LOGIN = 'rpc.login';

export function isReserved(method: string): boolean {
  return method.startsWith('rpc.') || method === CANCEL;
}
