import { serve } from 'wirepeer/server';
import { startApp } from './app.mjs';

console.log(`port ${(await startApp(serve, { port: 0 })).port}`);
