// `ws` masks frames with the optional package `bufferutil`, if `require` finds it. Where it is not
// installed, Next.js has webpack put an empty module in its place, which `ws` takes for the real one.

import { assert } from '../util/checks.js';
import { toError } from '../util/errors.js';

/** Defined in a bundle that webpack has made. */
declare const __webpack_require__: unknown;

const globals = globalThis as { process?: { env?: Record<string, string | undefined> } };

// `ws` reads this as it loads. The client and the server both import this module, so the build puts
// it in a shared chunk, which each of them imports ahead of `ws`.
if (typeof __webpack_require__ === 'function' && globals.process?.env) {
  globals.process.env.WS_NO_BUFFER_UTIL ||= '1';
}

/** `ws` masks a shorter frame by itself. */
const LONG_FRAME = 48;

/**
 * Throws if `ws` has got an empty `bufferutil` all the same: from another bundler, or because the
 * application loaded `ws` first. No call would work, and nothing would say why.
 *
 * @param ws The exports of `ws`, or its `WebSocket` class, which under CommonJS has them as members.
 */
export function assertCanMask(ws: object): void {
  const { Sender } = ws as { Sender?: { frame?(data: string, options: object): unknown } };
  try {
    const generateMask = (mask: Uint8Array): unknown => mask.fill(1);
    Sender?.frame?.(' '.repeat(LONG_FRAME), { opcode: 1, mask: true, generateMask });
  } catch (error) {
    assert(
      !toError(error).message.includes('mask is not a function'),
      'The bundler has given ws an empty "bufferutil". Leave ws out of the bundle, in Next.js with ' +
        "serverExternalPackages: ['ws'], or set WS_NO_BUFFER_UTIL=1 in the environment",
    );
  }
}
