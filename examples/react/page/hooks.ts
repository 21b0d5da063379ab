import { createHooks } from 'wirepeer/react';
import type { App } from '../server/main.js';

export const { Provider, usePeer, useStatus, useStream, useRequests } = createHooks<App>();
