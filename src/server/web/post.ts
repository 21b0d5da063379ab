import { Deferred, ignore } from '../../util/async.js';
import { GONE, SHUTTING_DOWN } from '../admission.js';
import type { AuthResult, HttpRejection } from '../authenticator.js';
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
import { refuse, toResponse, webRuntime } from './requests.js';

/** Answers a POST, or a browser's CORS preflight for one. */
export function answerWebPost(core: ServerCore<Request>, request: Request): Promise<Response> {
  const { headers, method } = request;
  const isPreflight = method === 'OPTIONS';
  return new Promise((resolve) => {
    core.admitPost(request, isPreflight, (outcome) => {
      const common = admissionHeaders(core.settings, headers.get('origin') ?? undefined, outcome);
      if ('status' in outcome) return resolve(refuse(outcome, common));
      if (!isPreflight)
        return resolve(exchange(core, request, outcome).then((reply) => toResponse(reply, common)));
      const allowed = preflightHeaders(headers.get('access-control-request-headers'));
      resolve(toResponse({ status: 204 }, { ...common, ...allowed }));
    });
  });
}

async function exchange(
  core: ServerCore<Request>,
  request: Request,
  auth: AuthResult,
): Promise<HttpReply> {
  if (!isJson(request.headers.get('content-type'))) return rejectionReply(NOT_JSON);
  if (request.bodyUsed) {
    core.events.report(new Error(`${BODY_WAS_READ}, nor may a framework's middleware`));
    return rejectionReply({ status: 500, reason: 'Internal error' });
  }
  const cutShort = new Deferred<HttpRejection>();
  // A `Request` does not say which connection it came on, so each counts as its own.
  const post = core.openExchange(auth, request, () => cutShort.resolve(SHUTTING_DOWN));
  const stopWatching = webRuntime.onClientGone(request, () => cutShort.resolve(GONE));
  if (request.signal.aborted) cutShort.resolve(GONE);
  const reader = request.body?.getReader();
  const read = async (): Promise<Uint8Array | undefined> => (await reader?.read())?.value;
  const answered = post.readBody(request.headers.get('content-length'), read).then(
    (body) => {
      if (!body) reader?.cancel().catch(ignore);
      return post.answer(body);
    },
    () => GONE,
  );
  const outcome = await Promise.race([cutShort.promise, answered]);
  const isAnswer = !('reason' in outcome);
  stopWatching();
  post.end(isAnswer);
  return isAnswer ? outcome : rejectionReply(outcome);
}
