/** CI and "npm run test:all" set it. Without it, "npm test" stays quick. */
export const RUNS_SLOW_TESTS = process.env.SLOW_TESTS === '1'

/** No later test of its file may depend on it. */
export function slowTest(t, name, test) {
  if (RUNS_SLOW_TESTS) t.test(name, test)
}
