// The twin of ../baseline/server.js. Keep them alike, so that only the builds differ in a race.

import * as build from 'wirepeer';
import { serve as serveBuild } from 'wirepeer/server';
import { adaptServe } from './adapt-server.js';

export const serve = adaptServe(build, serveBuild);
