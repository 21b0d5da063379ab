// The twin of ../wirepeer/client.js. Keep them alike, so that only the builds differ in a race.

import * as build from 'wirepeer-baseline';
import { adaptConnect, adaptLogInAndCall } from '../wirepeer/adapt-client.js';

export const connect = adaptConnect(build);
export const logInAndCall = adaptLogInAndCall(build);
