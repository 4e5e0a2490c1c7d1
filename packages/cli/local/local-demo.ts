import type { MasterClient } from '#client/apis/master'
import { withParameters } from '#client/workflows/parameters'
import { UserError } from '#runtime/errors'
import { probePort } from '#runtime/system/ports'
import type { TextMap } from '#types/common'
import { DEMO, type DemoSetting } from './demo.ts'
import type { Shape } from './layout.ts'

const NEEDED_PARTITIONS = 7

/** Keeps each port that is free on 127.0.0.1, and has the system choose in place of one that is not. */
async function freePorts({ number }: Shape, current: TextMap): Promise<TextMap> {
  // By subnet, so that two clusters that start together do not choose the same ports.
  const usual = { 'local-port': 18000 + number, 'local-plain-http-port': 19000 + number }
  const host = '127.0.0.1'
  const ports: TextMap = {}
  for (const [key, preferred] of Object.entries(usual)) {
    const port = Number(current[key]) || preferred
    ports[key] = String((await probePort({ host, port })) ?? (await probePort({ host, port: 0 })))
  }
  return ports
}

function requireRoom(shape: Shape): void {
  const partitions = shape.computers.flatMap((computer) => shape.addressesOf(computer)).length
  if (partitions >= NEEDED_PARTITIONS) return
  throw new UserError({
    code: 'NO_ROOM',
    message: `It needs ${NEEDED_PARTITIONS} partitions, and the cluster has ${partitions}.`,
    remedy: 'Raise --partitions, or pass --no-demo.',
  })
}

/** In a local cluster, the demo's frontend also listens on 127.0.0.1, where `*.localhost` names lead. */
export function localDemo(shape: Shape): DemoSetting {
  return {
    directory: shape.directory,
    async parameters() {
      requireRoom(shape)
      return { frontend: await freePorts(shape, {}), hello: {} }
    },
    entrance: (parameters) => ({ host: '127.0.0.1', port: Number(parameters['local-port']) }),
  }
}

/** Call it while the frontend is down: another program may have taken its ports since the last start. */
export async function moveOffTakenPorts(master: MasterClient, shape: Shape): Promise<void> {
  const frontend = await master.findService(DEMO.frontend)
  if (!frontend?.parameters['local-port']) return
  await master.requestService(DEMO.frontend, withParameters(frontend, await freePorts(shape, frontend.parameters)))
}
