// The twin of ../wirepeer/server.js. Keep them alike, so that only the builds differ in a race.

import * as build from 'wirepeer-baseline';
import { serve as serveBuild } from 'wirepeer-baseline/server';
import { adaptServe } from '../wirepeer/adapt-server.js';

export const serve = adaptServe(build, serveBuild);
