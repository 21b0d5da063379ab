export { createServer, type WebServer, type WebServerOptions } from './create-server.js';
