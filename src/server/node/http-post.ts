import type { IncomingMessage, ServerResponse } from 'node:http';
import { byteLength } from '../../util/bytes.js';
import { startTimer } from '../../util/timers.js';
import type { AuthResult } from '../authenticator.js';
import type { ServerCore } from '../core.js';
import {
  admissionHeaders,
  BODY_WAS_READ,
  type HttpReply,
  isJson,
  NOT_JSON,
  preflightHeaders,
  rejectionReply,
} from '../post.js';

/**
 * How long, in ms, the rest of a refused body is read and thrown away. Closing at once would reset
 * the connection, and the client might never see our answer.
 */
const LINGER = 2000;

/** Answers a POST, or a browser's CORS preflight for one. */
export function handlePost(
  core: ServerCore<IncomingMessage>,
  request: IncomingMessage,
  response: ServerResponse,
): void {
  const isPreflight = request.method === 'OPTIONS';
  core.admitPost(request, isPreflight, (outcome) => {
    const { origin, 'access-control-request-headers': requested } = request.headers;
    const headers = admissionHeaders(core.settings, origin, outcome);
    for (const header of Object.entries(headers)) response.setHeader(...header);
    if ('status' in outcome) send(response, rejectionReply(outcome));
    else if (isPreflight) response.writeHead(204, preflightHeaders(requested)).end();
    else answerPost(core, request, response, outcome);
  });
}

function answerPost(
  core: ServerCore<IncomingMessage>,
  request: IncomingMessage,
  response: ServerResponse,
  auth: AuthResult,
): void {
  if (!isJson(request.headers['content-type'])) return send(response, rejectionReply(NOT_JSON));
  if (request.readableDidRead) {
    core.events.report(new Error(BODY_WAS_READ));
    return send(response, rejectionReply({ status: 500, reason: 'Internal error' }));
  }
  const exchange = core.openExchange(auth, request.socket, () => {
    if (!response.writableFinished) response.destroy();
  });
  response.once('close', () => exchange.end(response.writableFinished));
  // Leaving the loop early must not destroy the request, whose response is still to be sent.
  const chunks = request.iterator({ destroyOnReturn: false }) as AsyncIterator<Buffer, undefined>;
  exchange
    .readBody(request.headers['content-length'], async () => (await chunks.next()).value)
    .finally(() => chunks.return!())
    .then(async (body) => send(response, await exchange.answer(body)))
    .catch(() => response.destroy());
}

function send(response: ServerResponse, { status, body }: HttpReply): void {
  const headers = body && { 'content-type': body.type, 'content-length': byteLength(body.text) };
  response.writeHead(status, headers).end(body?.text);
  discardRestOfBody(response.req);
}

function discardRestOfBody(request: IncomingMessage): void {
  const { socket } = request;
  if (request.complete || socket.destroyed) return;
  const stopTimer = startTimer(LINGER, () => socket.destroy());
  const done = (): void => {
    stopTimer();
    socket.off('close', done);
  };
  socket.on('close', done);
  request.on('end', done).resume();
}
