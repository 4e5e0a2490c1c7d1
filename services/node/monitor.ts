import { MONITOR, Monitors } from '#client/monitors'
import type { Endpoint } from '#runtime/address'
import type { Logger } from '#runtime/log'
import { closeServer, createServer, listen } from '#runtime/server'
import type { RunningService } from '#runtime/service'
import type { TlsFiles } from '#runtime/tls'
import type { Agent } from './agent.ts'

/** Serves an agent's /health and /metrics. Nothing else ever calls an agent. */
export async function startMonitor(
  agent: Agent,
  endpoint: Endpoint,
  { masterUrl, ...tls }: TlsFiles & { masterUrl: string },
  log: Logger,
): Promise<RunningService> {
  const instances = { name: 'slapstack_instances', help: "This computer's instances.", read: () => agent.tally() }
  const monitors = new Monitors()
  const app = createServer({
    log,
    tls,
    roleOf: ({ socket }) => monitors.roleOf(socket, masterUrl, tls),
    monitors: [MONITOR],
    measures: [instances],
  })
  await listen(app, endpoint)
  return { stop: () => closeServer(app) }
}
