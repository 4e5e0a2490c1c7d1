import { eventually, launch } from '#test/processes'

/** Checks that a server ends a long poll when its caller hangs up. `metrics` returns the server's metrics. */
export async function checkPollEndsWithCaller(t, metrics, curlOptions) {
  const polls = async () => Number(/^slapstack_long_polls\S+ (\d+)$/m.exec(await metrics())[1])
  const before = await polls()
  const caller = launch('curl', ['-sSg', ...curlOptions])
  await eventually(async () => (await polls()) === before + 1).finally(() => caller.kill())
  await t.resolves(
    eventually(async () => (await polls()) === before, 10_000),
    `${new URL(curlOptions.at(-1)).pathname} ends with its caller`,
  )
}
