// The twin of ../baseline/client.js. Keep them alike, so that only the builds differ in a race.

import * as build from 'wirepeer';
import { adaptConnect, adaptLogInAndCall } from './adapt-client.js';

export const connect = adaptConnect(build);
export const logInAndCall = adaptLogInAndCall(build);
