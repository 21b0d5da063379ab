export { streamSocket } from './stream-socket.js';
