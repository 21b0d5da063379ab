'use client';

import { connect } from 'wirepeer';
import { createHooks } from 'wirepeer/react';

const { Provider, useHandler, useRequests, useStatus, useStream } = createHooks();

function Live() {
  const { state } = useStatus();
  const { data } = useStream('dials', [], { initial: 'no' });
  const asks = useRequests('approve');
  useHandler('toast', () => {});
  return <p>{`${state}, ${data} dials, ${asks.length} requests`}</p>;
}

// On a server this relative URL would throw, and fail the build.
export default function Page() {
  return (
    <Provider connect={() => connect('/rpc')}>
      <Live />
    </Provider>
  );
}
