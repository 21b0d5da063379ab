import { expectTypeOf, test } from 'vitest';
import { defineError, RpcError } from 'wirepeer';

// This project has `noImplicitOverride`, and a subclass may still leave `override` out.
test('a subclass of RpcError may have a method of its own', () => {
  class WithGetter extends RpcError {
    get method() {
      return 'add';
    }
  }
  class WithField extends RpcError {
    method = 'add';
  }
  class WithOverride extends RpcError {
    override readonly method = 'add';
  }
  class WithParameter extends RpcError {
    constructor(readonly method: string) {
      super(1, 'No');
    }
  }
  class Defined extends defineError(404, 'Not found') {
    get method() {
      return 'add';
    }
  }
  expectTypeOf<WithGetter | WithField | WithOverride | WithParameter | Defined>().toExtend<{
    method: string;
  }>();
});

test('the method of any RpcError can be read and set', () => {
  const error = new RpcError(1, 'No');
  expectTypeOf(error.method).toEqualTypeOf<string | undefined>();
  error.method = 'add';
});
