import { UserError } from '#runtime/errors'
import type { Owner } from '#runtime/files'
import { asUser, runOrFail } from '#runtime/programs'
import { parseChecked } from '#runtime/schema'
import { HOUR, MINUTE } from '#runtime/time'
import { type RunOrder, RunResult } from '#types/profile-run'
import { cleanEnvironment } from './environment.ts'

/** Runs a profile in a process of its own, so that it can neither hang the agent nor act with its rights. */
export async function runProfileProcess(
  order: RunOrder,
  user: Owner | undefined,
  signal: AbortSignal,
): Promise<RunResult> {
  const output = await runOrFail('The profile', asUser(user, [order.tools.program, 'profile', 'run']), {
    input: JSON.stringify(order),
    capture: true,
    cwd: order.directory,
    // A release is built with the operator's environment, which may name a CA for its downloads.
    env: order.instance ? cleanEnvironment(order.directory) : process.env,
    timeoutMs: order.instance ? 10 * MINUTE : HOUR,
    signal,
  })
  const result = parseChecked(RunResult, output, "The profile's result")
  if (result.outcome === 'failed') throw new UserError({ code: 'PROFILE', message: result.message })
  return result
}
