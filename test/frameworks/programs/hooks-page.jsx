// The page of react.test.ts. Each test sends it JSX, which may use all that is put on `window` here.

import * as query from '@tanstack/react-query';
import * as React from 'react';
import { flushSync } from 'react-dom';
import { createRoot } from 'react-dom/client';
import * as wirepeer from 'wirepeer';
import * as hooks from './hooks.js';
import * as recipe from './recipe.js';

const { usePeer, useStatus, useStream, useHandler, useRequests } = hooks;

/** Every peer that a provider has made. */
const peers = [];
/** For each component's name, the value that it last rendered, and all that it has. */
const [last, history] = [{}, {}];
const log = [];

function useShown(name, value) {
  React.useLayoutEffect(() => {
    last[name] = value;
    (history[name] ??= []).push(value);
  });
  return null;
}

const components = {
  App({ children, ...options }) {
    function connect() {
      const reconnect = { minDelay: 10, maxDelay: 50 };
      peers.push(wirepeer.connect(window.url, { reconnect, ...options }));
      return peers.at(-1);
    }
    return <hooks.Provider connect={connect}>{children}</hooks.Provider>;
  },
  Status: () => useShown('status', useStatus()),
  Stream: ({ method, params, ...options }) => useShown(method, useStream(method, params, options)),
  Requests: ({ name = 'asks' }) => useShown(name, useRequests('approve')),
  Handler({ method, handler }) {
    useHandler(method, handler);
    return null;
  },
  /** Calls `echo` from each kind of effect. */
  Caller() {
    const peer = usePeer();
    const call = (text) => void peer.remote.echo([text]).then(log.push.bind(log), console.error);
    React.useLayoutEffect(() => call('layout effect'), [peer]);
    React.useEffect(() => call('effect'), [peer]);
    return useShown('peer', peer);
  },
  /** Suspends until `wake()`. */
  Sleeper({ until }) {
    if (!until.isAwake) throw until;
    return null;
  },
  Teams() {
    recipe.useRefetchAfterFreshSession();
    return useShown('teams', recipe.useTeams().data);
  },
};

function sleep() {
  const { promise, resolve } = Promise.withResolvers();
  return Object.assign(promise, { wake: () => resolve((promise.isAwake = true)) });
}

const root = createRoot(document.body.appendChild(document.createElement('div')));
const render = (tree) => flushSync(() => root.render(<React.StrictMode>{tree}</React.StrictMode>));
const append = (items, item) => [...items, item];

Object.assign(window, components, { React, query, wirepeer, root, render, append, sleep });
Object.assign(window, { peers, last, shown: history, log });
