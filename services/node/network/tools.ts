import { UserError } from '#runtime/errors'
import { type CommandLine, describeFailure, type ProgramResult, runProgram } from '#runtime/system/programs'
import { MINUTE } from '#runtime/time'

/** The PATH of a user or of a unit may lack the folders of the system's tools. */
export function toolEnvironment(): NodeJS.ProcessEnv {
  return { PATH: `${process.env.PATH}:/usr/sbin:/sbin` }
}

export function tryTool(command: CommandLine, input?: string): Promise<ProgramResult> {
  return runProgram(command, { timeoutMs: MINUTE, capture: true, input, env: toolEnvironment() })
}

/** Runs one of the programs that set up a network, and returns its output. */
export async function runTool(command: CommandLine, input?: string): Promise<string> {
  const outcome = await tryTool(command, input)
  if (!outcome.failure) return outcome.output
  const isRefused = /not permitted|Permission denied/.test(outcome.log)
  throw new UserError({
    code: 'NETWORK_UNUSABLE',
    message: describeFailure(`"${command[0]}"`, outcome),
    remedy: isRefused
      ? 'Changing the network needs root, or NET_ADMIN in a container. Else give only addresses that the machine has.'
      : undefined,
  })
}

export function runIp(parameters: string[], input?: string): Promise<string> {
  return runTool(['ip', ...parameters], input)
}
