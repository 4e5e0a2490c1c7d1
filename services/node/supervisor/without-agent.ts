import { exists } from '#runtime/system/files'
import { releaseSandboxHost } from '../sandbox/host.ts'
import { NodeLayout } from '../state/layout.ts'
import { Supervisor } from './supervisor.ts'

/** Lends a node's supervisor to a command that has no agent. Returns undefined if the node has never run. */
export async function withSupervisor<T>(
  directory: string,
  work: (supervisor: Supervisor) => Promise<T>,
): Promise<T | undefined> {
  const layout = new NodeLayout(directory)
  if (!(await exists(layout.path('supervisor')))) return undefined
  const supervisor = await Supervisor.open(layout)
  try {
    return await work(supervisor)
  } finally {
    await supervisor.close()
  }
}

export async function servicesAreRunning(directory: string): Promise<boolean> {
  return (await withSupervisor(directory, (supervisor) => supervisor.isRunning())) ?? false
}

/** Stops all the services of a node whose agent has ended. An agent that ends leaves them running. */
export async function stopServices(directory: string): Promise<void> {
  await withSupervisor(directory, (supervisor) => supervisor.shutDown())
  await releaseSandboxHost(new NodeLayout(directory))
}
