import * as build from 'wirepeer';
import { serve as serveBuild } from 'wirepeer/server';
import { adaptServe, withValues } from './adapters.js';
import { serveFanOut } from './fan-out.js';

const servePlain = withValues(adaptServe(serveBuild), build);

export const serve = (api, options) => (options?.fanOut ? serveFanOut : servePlain)(api, options);
