import { MONITOR, MonitorAuthorizer } from '#client/apis/monitors'
import { closeServer, createServer, listen } from '#runtime/http/server'
import type { TlsFiles } from '#runtime/http/tls'
import type { Logger } from '#runtime/log'
import type { Endpoint } from '#runtime/system/address'
import type { RunningService } from '#runtime/system/service'
import type { Agent } from './agent.ts'

/** Serves an agent's /health and /metrics. An agent has no other routes, since it polls the master for its work. */
export async function startMonitor(
  agent: Agent,
  endpoint: Endpoint,
  { masterUrl, ...tls }: TlsFiles & { masterUrl: string },
  log: Logger,
): Promise<RunningService> {
  const instances = {
    name: 'slapstack_instances',
    help: "This computer's instances.",
    read: () => agent.countByStatus(),
  }
  const monitors = new MonitorAuthorizer()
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
