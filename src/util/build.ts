/**
 * Whether this is dist/browser, which has no server and no transport for `ws`. That build replaces
 * the name with `true`, and drops the code that then cannot run. Import it on a line of its own.
 */
export const IS_BROWSER_BUILD: boolean = false;
