export { streamSocket, type StreamSocketOptions } from './stream-socket.js';
